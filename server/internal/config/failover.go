package config

// The settings that bear on failures: BFD and tracking.

import (
	"net/netip"
	"time"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/internal/router/control"
	"github.com/coppice-net/coppice/protocols/bfd"
	"github.com/coppice-net/coppice/protocols/inet"
)

// The bounds of BFD's intervals.
const (
	minBFDInterval = 10 * time.Millisecond
	maxBFDInterval = time.Minute
)

// failover must follow the interface's entry in PIMInterfaces.
func (c *converter) failover(at tree.Path, name string, i *gen.NetworkInstance_Protocol_Pim_Interface) {
	timers := c.bfdTimers(at.To("enable-bfd/config"), i.GetEnableBfd())
	var tracks []control.Track
	for key, t := range sorted(i.Track) {
		tracks = append(tracks, c.track(at.To("tracks/track", key), name, t))
	}
	for f := range inet.Families {
		family := &c.instance.Families[f]
		if _, enabled := family.PIMInterfaces[name]; !enabled {
			continue
		}
		if i.GetEnableBfd().GetEnabled() {
			family.BFD[name] = timers
		}
		for _, t := range tracks {
			if t.Concerns(f) {
				family.Tracking[name] = append(family.Tracking[name], t)
			}
		}
	}
}

func (c *converter) bfdTimers(at tree.Path, model *gen.NetworkInstance_Protocol_Pim_Interface_EnableBfd) bfd.Timers {
	timers := bfd.DefaultTimers()
	if model == nil {
		return timers
	}
	interval := func(leaf string, microseconds *uint32, unset time.Duration) time.Duration {
		d := time.Duration(or(microseconds, uint32(unset.Microseconds()))) * time.Microsecond
		c.require(minBFDInterval <= d && d <= maxBFDInterval, at.To(leaf),
			"this is in microseconds, so it is %v; it must be from %v to %v", d, minBFDInterval, maxBFDInterval)
		return d
	}
	timers.DesiredMinTx = interval("desired-minimum-tx-interval", model.DesiredMinimumTxInterval, timers.DesiredMinTx)
	timers.RequiredMinRx = interval("required-minimum-receive", model.RequiredMinimumReceive, timers.RequiredMinRx)
	timers.DetectMult = or(model.DetectionMultiplier, timers.DetectMult)
	return timers
}

func (c *converter) track(at tree.Path, lan string, model *gen.NetworkInstance_Protocol_Pim_Interface_Track) control.Track {
	t := control.Track{Name: model.GetName(), Interface: model.GetInterface(), Address: addr(model.GetAddress()), Decrement: model.GetPriorityDecrement()}
	t.Route, _ = netip.ParsePrefix(model.GetRoute()) // the schema has checked it
	objects := 0
	for _, named := range []bool{t.Interface != "", t.Route.IsValid(), t.Address.IsValid()} {
		if named {
			objects++
		}
	}
	c.require(objects == 1, at.To("config"), "a track needs exactly one of interface, route and address")
	c.interfaceName(at.To("config/interface"), t.Interface)
	c.require(t.Interface != lan, at.To("config/interface"), "a link that is down has no DR priority to lower; track an uplink")
	c.require(!t.Route.Addr().IsMulticast(), at.To("config/route"), "this must be a unicast prefix")
	c.require(!t.Address.IsMulticast() && !t.Address.IsUnspecified(), at.To("config/address"), "this must be a unicast address")
	return t
}
