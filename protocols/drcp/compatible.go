package drcp

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/coppice-net/coppice/protocols/drcp/wire"
	"github.com/coppice-net/coppice/protocols/lag"
)

// A Mismatch is a setting in which a neighbour differs.
type Mismatch struct {
	Field, Ours, Theirs string
}

func (m Mismatch) String() string {
	return fmt.Sprintf("%s: %s here, %s at the neighbour", m.Field, m.Ours, m.Theirs)
}

func (i *ipp) describe() wire.Settings {
	c := &i.config
	s := wire.Settings{
		Number: c.Number, NeighborNumber: i.Neighbor, Systems: c.Systems, LoopBreak: i.LoopBreak, Method: i.Method,
		ThreeSystems:  c.Systems == 3 || len(c.IPPs) == 2 || max(c.Number, i.Neighbor) == 3 && c.Systems == 0,
		PortAlgorithm: c.PortAlgorithm, GatewayAlgorithm: c.GatewayAlgorithm,
		PortDigest: c.Links.Digest(), GatewayDigest: c.Gateways.Digest(), ServiceDigest: c.Services.Digest(),
	}
	if i.Method >= lag.ByTag {
		s.IPLDigest, s.NetworkDigest = i.Digests()
	}
	return s
}

func differ[T comparable](list *[]Mismatch, field string, ours, theirs T) {
	if ours != theirs {
		*list = append(*list, Mismatch{field, fmt.Sprint(ours), fmt.Sprint(theirs)})
	}
}

// compare is recordPortalValues and recordPortalConfValues.
func (i *ipp) compare() (list []Mismatch) {
	ours, theirs := i.settings, i.heard
	differ(&list, "address", i.config.Portal.MAC, theirs.Portal.MAC)
	if list != nil {
		return list // the rest is another portal's
	}
	differ(&list, "priority", i.config.Portal.Priority, theirs.Portal.Priority)
	differ(&list, "our system-number", ours.Number, theirs.NeighborNumber)
	differ(&list, "the neighbour's system-number", ours.NeighborNumber, theirs.Number)
	differ(&list, "key", i.config.Key, theirs.Home.Key^uint16(theirs.Number)<<14)
	if ours.Systems != 0 && theirs.Systems != 0 {
		differ(&list, "systems", ours.Systems, theirs.Systems)
	} else if ours.Systems == 2 && theirs.ThreeSystems || theirs.Systems == 2 && ours.ThreeSystems {
		differ(&list, "three systems", ours.ThreeSystems, theirs.ThreeSystems)
	}
	differ(&list, "loop-break", ours.LoopBreak, theirs.LoopBreak)
	differ(&list, "port algorithm", ours.PortAlgorithm, theirs.PortAlgorithm)
	differ(&list, "gateway-algorithm", ours.GatewayAlgorithm, theirs.GatewayAlgorithm)
	differ(&list, "digest of the link lists", ours.PortDigest, theirs.PortDigest)
	differ(&list, "digest of the gateway lists", ours.GatewayDigest, theirs.GatewayDigest)
	differ(&list, "digest of the services", ours.ServiceDigest, theirs.ServiceDigest)
	differ(&list, "sharing method", ours.Method, theirs.Method)
	if ours.Method == theirs.Method {
		differ(&list, "digest of the IPL's tags or id", ours.IPLDigest, theirs.IPLDigest)
		differ(&list, "digest of the network's tags", ours.NetworkDigest, theirs.NetworkDigest)
	}
	differ(&list, "Coppice's TLV", true, theirs.Home.Version != 0)
	return list
}

// yields reports whether we must stay out of the aggregation because of a mismatch.
// Two systems with one number have one key, and the partner would bundle both. The
// one that its neighbour did not expect gives way, or else the higher.
func (i *ipp) yields() bool {
	if i.received != Mismatched || i.heard.Portal != i.config.Portal {
		return false // the partner tells two portals apart
	}
	ours, theirs := i.settings, i.heard.Settings
	if weFit, theyFit := ours.Number == theirs.NeighborNumber, theirs.Number == ours.NeighborNumber; weFit != theyFit {
		return theyFit
	}
	return cmp.Or(cmp.Compare(ours.Number, theirs.Number), slices.Compare(i.link.MAC[:], i.from[:])) > 0
}
