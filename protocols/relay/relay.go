// Package relay joins LACP and DRCP into the control plane of one aggregate. Like
// them it is pure, so tests on simulated time run the very code that the daemon does.
package relay

import (
	"maps"
	"math/rand/v2"
	"reflect"
	"slices"
	"time"

	"github.com/coppice-net/coppice/protocols/drcp"
	drcpwire "github.com/coppice-net/coppice/protocols/drcp/wire"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/lacp"
	lacpwire "github.com/coppice-net/coppice/protocols/lacp/wire"
	"github.com/coppice-net/coppice/protocols/lag"
)

// carrierHold keeps the carrier while a link is agreed again, as after a change of
// key. Routes and neighbours would take far longer to come back than the link does.
const carrierHold = time.Second

// Config is the settings of one aggregate.
type Config struct {
	LACP   lacp.Config
	Portal *drcp.Config // or nil
	// Uplinks are a portal's ways to the network. With none up, its gateway is down.
	Uplinks []string
}

// Interfaces returns the members and the IPPs.
func (c Config) Interfaces() []string {
	names := slices.Sorted(maps.Keys(c.LACP.Members))
	if c.Portal != nil {
		names = append(names, slices.Sorted(maps.Keys(c.Portal.IPPs))...)
	}
	return names
}

// A Link is an interface. One that is missing is the zero Link.
type Link struct {
	drcp.Link

	Enabled bool
}

// A Relay is the control plane. See package engine for how to drive it.
type Relay struct {
	name   string
	rand   *rand.Rand
	config Config
	lacp   lacp.Engine
	portal *drcp.Engine
	memo   *Memo // until the first links are set

	verdict lag.Verdict
	tables  lag.Tables
	assigned
	carried map[uint16]*lag.Mask // by link
	digests [2]lag.Digest        // of the link and gateway lists
	frames  []lag.Frame

	up        bool
	heldUntil engine.Instant
}

// Output is what the events since the last [Relay.Flush] call for, in this order.
type Output struct {
	Tables *lag.Tables // nil if they are the same
	Frames []lag.Frame
	State  *State
}

// State is an aggregate, for telemetry.
type State struct {
	Up           bool // it has enough links, here or in the portal
	Static       bool
	System       lag.System
	Key          uint16 // administrative
	Ports        []lacp.PortState
	DiscardWrong bool
	LinkDigest   lag.Digest
	Portal       *drcp.State
	Memo         Memo
}

// A Memo is what the next daemon needs, to go on as if it were this one. It is stored.
type Memo struct {
	Ports []lacp.Memo `json:"ports"`
	IPPs  []drcp.Memo `json:"ipps,omitempty"`
}

// New returns an aggregate with no settings. The memo may be zero.
func New(name string, memo Memo, random *rand.Rand) *Relay {
	r := &Relay{name: name, rand: random, memo: &memo, heldUntil: engine.Never}
	r.lacp.Restore(memo.Ports)
	return r
}

// Configure moves to new settings. The zero Config says goodbye on every link.
// Call [Relay.SetLinks] next.
func (r *Relay) Configure(now engine.Instant, config Config) {
	if reflect.DeepEqual(config, r.config) {
		return
	}
	was, is := r.config.Portal, config.Portal
	if was != nil && (is == nil || is.Portal != was.Portal || is.Number != was.Number) {
		r.frames, r.portal, r.verdict = append(r.frames, r.portal.Leave()...), nil, lag.Verdict{}
	}
	r.config, r.assigned = config, assigned{}
	r.lacp.SetConfig(now, config.LACP)
	r.digests[0] = config.LACP.Lists.Digest()
	if is == nil {
		return
	}
	r.digests[1] = is.Gateways.Digest()
	if r.portal == nil {
		r.Rejoin(now)
	} else {
		r.portal.SetConfig(now, *is)
	}
}

// Rejoin forgets all that a portal has agreed on. Call [Relay.SetLinks] next.
func (r *Relay) Rejoin(now engine.Instant) {
	if r.config.Portal != nil {
		r.portal, r.verdict = drcp.New(now, *r.config.Portal, r.rand), lag.Verdict{Forming: true}
	}
}

// SetLinks tells of all interfaces.
func (r *Relay) SetLinks(now engine.Instant, links func(name string) Link) {
	for name := range r.config.LACP.Members {
		r.lacp.SetCarrier(now, name, links(name).Up)
	}
	if r.portal != nil {
		for name := range r.config.Portal.IPPs {
			r.portal.SetLink(now, name, links(name).Link)
		}
		uplinked := len(r.config.Uplinks) == 0 || slices.ContainsFunc(r.config.Uplinks, func(name string) bool { return links(name).Up })
		r.portal.SetGateway(now, links(r.name).Enabled && uplinked)
	}
	if r.memo != nil && len(r.memo.Ports)+len(r.memo.IPPs) > 0 {
		r.resume(now, *r.memo)
	}
	r.memo = nil
}

func (r *Relay) resume(now engine.Instant, m Memo) {
	if r.portal != nil {
		share, inTime := r.portal.Resume(now, m.IPPs)
		if !inTime {
			return
		}
		r.verdict = r.portal.Settle(now, share)
	}
	r.lacp.Resume(now, m.Ports, r.verdict)
}

// Refresh has the next Flush send every periodic PDU.
func (r *Relay) Refresh() {
	r.lacp.Refresh()
	if r.portal != nil {
		r.portal.Refresh()
	}
}

// Receive handles a control frame. It returns a membership report that another
// system of the portal heard, if that is what the frame holds.
func (r *Relay) Receive(now engine.Instant, from lag.MAC, f lag.Frame) *drcpwire.Copy {
	if f.EtherType == lacpwire.EtherType {
		r.lacp.Receive(now, f.Interface, f.Payload)
	} else if r.portal != nil {
		return r.portal.Receive(now, f.Interface, from, f.Payload)
	}
	return nil
}

// Share sends the portal's other systems a membership report.
func (r *Relay) Share(vid uint16, packet []byte) {
	if r.portal != nil {
		r.portal.Share(vid, packet)
	}
}

// SendFailed counts a frame that an interface refused.
func (r *Relay) SendFailed(name string) { r.lacp.SendFailed(name) }

// Deadline returns when [Relay.Flush] next has work to do.
func (r *Relay) Deadline() engine.Instant {
	if r.portal == nil {
		return min(r.heldUntil, r.lacp.Deadline())
	}
	return min(r.heldUntil, r.lacp.Deadline(), r.portal.Deadline())
}

// Flush runs the timers that are due, settles the engines, and hands over their output.
func (r *Relay) Flush(now engine.Instant) (out Output) {
	r.lacp.Advance(now)
	if r.portal != nil {
		r.portal.Advance(now)
	}
	share := r.lacp.Settle(now, r.verdict)
	// Each feeds the other: a verdict may stop a port, which changes the share. A port
	// takes one round to wait for the verdict, so it is over after two that change nothing.
	for rounds, calm := 8, 0; r.portal != nil; rounds-- {
		verdict := r.portal.Settle(now, share)
		calm++
		if verdict != r.verdict {
			calm = 0
		}
		if calm == 2 || rounds == 0 {
			break
		}
		r.verdict, share = verdict, r.lacp.Settle(now, verdict)
	}

	next, links := r.buildTables()
	if next.Gateways != r.tables.Gateways || next.Ports != r.tables.Ports || !reflect.DeepEqual(&next.Wiring, &r.tables.Wiring) {
		r.tables, out.Tables = *next, next
	}
	out.Frames, r.frames = slices.Concat(r.frames, r.lacp.Flush(&next.Ports)), nil
	c := &r.config.LACP
	out.State = &State{
		Static: c.Static, System: c.System, Key: c.Key, Ports: r.lacp.Ports(), DiscardWrong: next.DiscardWrong, LinkDigest: r.digests[0], Memo: Memo{Ports: r.lacp.Memos()},
	}
	if r.portal != nil {
		out.Frames, out.State.Portal = append(out.Frames, r.portal.Flush()...), r.portal.State(r.verdict, r.digests[1], r.carried)
		out.State.Memo.IPPs = r.portal.Memos()
	}
	out.State.Up = r.carrier(now, share, links, out.State.Ports)
	return out
}

// carrier takes the number of links that distribute, in the whole portal.
func (r *Relay) carrier(now engine.Instant, share lag.Share, links int, ports []lacp.PortState) bool {
	c := &r.config.LACP
	// With no partner, a link can only be one that has fallen back, and that is enough.
	fallen := !c.Static && share.Partner == lag.Partner{} && r.verdict.Partner == lag.Partner{}
	// While the IPL is the network's, the bridge must find its way to the other system's links.
	reached := len(share.Ports) > 0 || links > 0 && r.tables.IPLs[0].Use < lag.Network
	agreeing := slices.ContainsFunc(ports, func(p lacp.PortState) bool { return p.Selection == lacp.Selected && p.Mux != lacp.Distributing })
	switch {
	case reached && (links >= c.MinLinks || fallen):
		r.up, r.heldUntil = true, engine.Never
	case r.up && agreeing && now < r.heldUntil:
		r.heldUntil = min(r.heldUntil, now.Add(carrierHold))
	default:
		r.up, r.heldUntil = false, engine.Never
	}
	return r.up
}
