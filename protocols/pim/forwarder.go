package pim

import (
	"math"
	"net/netip"
	"time"

	"github.com/coppice-net/coppice/internal/shared/addrset"
	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// Electing the designated forwarder of a link, for one bidirectional RP: RFC 5015 §3.5.3.

// The constants of §3.6.
const (
	offerPeriod   = 100 * time.Millisecond
	backoffPeriod = time.Second
	robustness    = 3
)

type contestState uint8

const (
	offering contestState = iota
	lost
	won
	backingOff
)

// A contest is that election on one interface.
type contest struct {
	iface      *iface
	rendezvous *rendezvous

	state contestState
	ours  claim
	df    claim // the zero value if there is none
	best  claim // the offer that we are backing off for
	sent  int   // Offers
	timer timer.Timer
}

func noPath() wire.Metric { return wire.Metric{Preference: math.MaxInt32, Cost: math.MaxUint32} }

func (c *contest) acting() bool   { return c.state == won || c.state == backingOff }
func (c *contest) eligible() bool { return c.ours.Metric != noPath() }

// review follows a change of our route to the RP, or of the neighbours.
func (c *contest) review() {
	v, i, old := c.rendezvous, c.iface, c.ours
	c.ours = claim{noPath(), i.link.Addr}
	if i != v.rootward.iface && (v.root || v.rootward.iface != nil) {
		c.ours.Metric = wire.Metric{Preference: v.path.Preference, Cost: v.path.Cost}
	}
	switch {
	case i.settings.Passive && c.eligible():
		c.win(0)
	case old == claim{}, c.acting() && !c.eligible(), !c.acting() && c.df != claim{} && i.neighbors[c.df.addr] == nil:
		c.offer(claim{})
	case c.state == backingOff && (c.ours.beats(c.best) || i.neighbors[c.best.addr] == nil):
		c.win(1)
	case c.ours == old:
	case c.state == won:
		c.win(robustness)
	case c.state == offering, c.state == lost && c.eligible() && (c.df == claim{} || c.ours.beats(c.df)):
		c.offer(c.df)
	}
}

func (c *contest) enter(state contestState, df claim) {
	c.state, c.sent = state, 0
	c.name(df)
}

func (c *contest) name(df claim) {
	changed := df.addr != c.df.addr
	c.df = df
	if changed {
		c.rendezvous.forwardersChanged()
	}
}

func (c *contest) send(m wire.Election) {
	m.RP, m.Metric = c.rendezvous.addr, c.ours.Metric
	c.iface.send(m)
}

// soon is OPlow.
func (c *contest) soon() time.Duration { return offerPeriod/2 + c.iface.random(offerPeriod/2) }

func (c *contest) offer(df claim) { c.offerAfter(c.soon(), df) }

func (c *contest) offerAfter(wait time.Duration, df claim) {
	c.enter(offering, df)
	c.iface.clock.Start(&c.timer, wait, c.repeatOffer)
}

func (c *contest) repeatOffer() {
	switch {
	case c.sent < robustness:
		c.sent++
		c.send(wire.Election{Step: wire.Offer})
		c.iface.clock.Start(&c.timer, c.soon(), c.repeatOffer)
	case c.eligible():
		c.win(1)
	default:
		c.lose(claim{})
	}
}

// win announces itself some times now, and then with each Hello period, so that an
// election whose messages were lost does not leave two forwarders for good.
func (c *contest) win(announcements int) {
	c.enter(won, c.ours)
	wait := c.iface.settings.HelloInterval
	if announcements > 0 && len(c.iface.neighbors) > 0 {
		c.send(wire.Election{Step: wire.Winner})
	}
	if announcements > 1 {
		wait = c.soon()
	}
	c.iface.clock.Start(&c.timer, wait, func() { c.win(max(1, announcements-1)) })
}

// lose asks again if the DF stays silent, so that such an election does not leave none.
func (c *contest) lose(df claim) {
	c.enter(lost, df)
	c.iface.clock.Start(&c.timer, c.iface.settings.helloHoldTime(), func() { c.offer(c.df) })
}

func (c *contest) backOff(best claim) {
	if c.state != backingOff || best.addr == c.best.addr || best.beats(c.best) {
		c.enter(backingOff, c.ours)
		c.best = best
		c.iface.clock.Start(&c.timer, backoffPeriod, func() {
			c.send(wire.Election{Step: wire.Pass, Target: c.best.addr, TargetMetric: c.best.Metric})
			c.lose(c.best)
		})
	}
	c.send(wire.Election{Step: wire.Backoff, Target: c.best.addr, TargetMetric: c.best.Metric, Interval: backoffPeriod})
}

// receiveElection ignores an RP that we have not heard of yet. The DF will tell us again.
func (i *iface) receiveElection(from *neighbor, m wire.Election) {
	v := i.rendezvous[m.RP]
	if v == nil || v.contests[i] == nil {
		return
	}
	c, sender, subject := v.contests[i], claim{m.Metric, from.addr}, claim{m.TargetMetric, m.Target}
	if m.Step < wire.Backoff {
		subject = sender
	}
	forUs, df := subject.addr == c.ours.addr, subject
	better := !forUs && (subject.beats(c.ours) || !c.eligible())
	if m.Step == wire.Backoff {
		df = sender
	}
	switch {
	case m.Step == wire.Offer:
		c.hearOffer(sender, better)
	case m.Step == wire.Backoff && c.state == offering && (forUs || better):
		c.offerAfter(m.Interval+c.soon(), df)
	case m.Step == wire.Pass && forUs && c.state == offering && c.eligible():
		c.win(0)
	case m.Step == wire.Pass && forUs:
		c.offer(claim{})
	case better:
		c.lose(df)
	default:
		c.offer(df)
	}
}

func (c *contest) hearOffer(from claim, better bool) {
	df := c.df
	if df.addr == from.addr { // it has given up
		df = claim{}
	}
	switch {
	case c.acting() && better:
		c.backOff(from)
	case c.acting():
		c.win(1)
	case !c.eligible(): // two routers with no path would answer each other for ever
		c.name(df)
	case better:
		c.offerAfter(robustness*offerPeriod, df)
	case c.state == offering:
		c.enter(offering, df)
		c.iface.clock.Lower(&c.timer, c.soon())
	default:
		c.offer(df)
	}
}

// introduceForwarders tells a new neighbour where we are the DF.
func (i *iface) introduceForwarders() {
	for _, addr := range addrset.Keys(i.rendezvous) {
		if c := i.rendezvous[addr].contests[i]; c != nil && c.state == won {
			c.win(1)
		}
	}
}

// forwarders returns the DF for each RP that has an election here.
func (i *iface) forwarders() (all []Forwarder) {
	for _, addr := range addrset.Keys(i.rendezvous) {
		if c := i.rendezvous[addr].contests[i]; c != nil {
			all = append(all, Forwarder{RP: addr, DF: c.df.addr})
		}
	}
	return all
}

// A Forwarder is the DF of a link for one RP. It is invalid while there is none.
type Forwarder struct {
	RP netip.Addr `json:"rp"`
	DF netip.Addr `json:"df,omitzero"`
}

// restoreForwarders takes another DF's metric to be the best, until it next speaks.
func (i *iface) restoreForwarders(remembered []Forwarder) {
	for _, f := range remembered {
		v := i.rendezvous[f.RP]
		if v == nil || v.contests[i] == nil {
			continue
		}
		if c := v.contests[i]; f.DF == i.link.Addr && c.eligible() {
			c.win(1)
		} else if i.neighbors[f.DF] != nil {
			c.lose(claim{addr: f.DF})
		}
	}
}
