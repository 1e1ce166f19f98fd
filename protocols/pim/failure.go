package pim

import (
	"cmp"
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim/wire"
	"github.com/coppice-net/coppice/protocols/qos"
)

// Telling of needs that cannot be met, and hearing of them. A fault is told again
// each period, and forgotten by whoever misses it for a hold time.

const (
	faultPeriod   = time.Minute
	faultHoldTime = faultPeriod * 7 / 2

	noticesPerSecond = 100
	maxNotices       = noticesPerSecond * int(faultPeriod/time.Second) // waiting
	maxHeardFaults   = 16384
)

// faults is those of one route, on this router.
type faults struct {
	present  map[wire.Fault]string // with the interface
	notified map[notice]bool
	repeat   timer.Timer
}

type notice struct {
	wire.Fault

	to netip.Addr
}

func (n notice) compare(m notice) int {
	return cmp.Or(CompareFaults(n.Fault, m.Fault), n.to.Compare(m.to))
}

// CompareFaults orders them by channel first.
func CompareFaults(a, b wire.Fault) int {
	if c := cmp.Or(a.Compare(b.Channel), a.Link.Compare(b.Link), cmp.Compare(a.Error, b.Error)); c != 0 || a.Upstream == b.Upstream {
		return c
	} else if a.Upstream {
		return 1
	}
	return -1
}

// notifier holds the notices that wait for their turn, and the faults of other routers.
type notifier struct {
	queue  []notice
	failed map[notice]bool // the latest word on each of those
	limit  timer.Limit
	heard  map[wire.Fault]*timer.Timer
}

// globalAddress names a link to routers that are not on it.
func (i *iface) globalAddress() netip.Addr {
	for _, p := range i.link.Prefixes {
		if a := p.Addr(); inet.FamilyOf(a) == i.family && inet.IsRoutableSource(a) {
			return a
		}
	}
	return cmp.Or(i.link.Addr, i.family.Zero())
}

func (r *route) reviewFaults() {
	e, x := r.origin.Engine, r.extension
	present, notices := r.findFaults()
	if len(present)+len(x.present) == 0 {
		return
	}
	for _, f := range slices.SortedFunc(maps.Keys(x.present), CompareFaults) {
		if _, stays := present[f]; !stays {
			e.setFault(f, nil)
		}
	}
	for _, f := range slices.SortedFunc(maps.Keys(present), CompareFaults) {
		if _, known := x.present[f]; !known {
			e.setFault(f, &FaultState{Interface: present[f], Since: e.clock.Now()})
		}
	}
	repeating := !x.repeat.Running()
	for _, n := range slices.SortedFunc(maps.Keys(x.notified), notice.compare) {
		if !notices[n] {
			e.notify(n, false)
		}
	}
	for _, n := range slices.SortedFunc(maps.Keys(notices), notice.compare) {
		if repeating || !x.notified[n] {
			e.notify(n, true)
		}
	}
	x.present, x.notified = present, notices
	if len(notices) == 0 {
		e.clock.Stop(&x.repeat)
	} else if repeating {
		e.clock.Start(&x.repeat, faultPeriod, r.touch)
	}
}

func (r *route) findFaults() (present map[wire.Fault]string, notices map[notice]bool) {
	config := &r.origin.config.QoS
	if !config.Enabled || r.deleted {
		return nil, nil
	}
	note := func(i *iface, errors qos.Options, upstream bool, branches ...*branch) {
		if errors != 0 && present == nil {
			present, notices = map[wire.Fault]string{}, map[notice]bool{}
		}
		for option := range errors.All {
			f := wire.Fault{Channel: r.channel(), Link: i.globalAddress(), Error: option, Upstream: upstream}
			present[f] = i.link.Name
			for _, b := range branches {
				b.audience(func(to netip.Addr) {
					if len(config.Allowed) > 0 && config.Allowed.Admits(to) {
						notices[notice{f, to}] = true
					}
				})
			}
		}
	}
	for _, b := range r.branches {
		if v := b.reservation(); v != nil && b.rootward() {
			note(b.iface, v.Faults, true, r.branches...)
		} else if v != nil {
			note(b.iface, v.Faults, false, b)
		}
	}
	for _, t := range r.extension.told {
		if t.QoS == 0 && r.reserved() {
			var below []*branch
			for b := range r.views() {
				below = append(below, b.parts()...)
			}
			note(t.to.iface, r.needs().Options(), true, below...)
		}
	}
	return present, notices
}

// audience names those on a branch who are to be told of a fault.
func (b *branch) audience(tell func(netip.Addr)) {
	whom := b.iface.config.QoS.Notify
	if v := b.reservation(); v != nil && v.listeners.Notify && whom != NotifyLHRs {
		tell(v.listeners.Station)
	}
	for a := range b.adjacencies {
		if a.needs.Notify && whom != NotifyLHRs {
			tell(a.needs.Station)
		}
		if a.needs.Notify && whom != NotifyStation {
			for lhr := range a.all {
				tell(lhr.Addr)
			}
		}
	}
}

func (e *Engine) setFault(f wire.Fault, state *FaultState) {
	e.out.Faults = append(e.out.Faults, engine.Change[wire.Fault, FaultState]{Key: f, State: state})
}

func (e *Engine) notify(n notice, failed bool) {
	if _, waiting := e.failed[n]; !waiting && len(e.queue) >= maxNotices {
		e.global().NoticesSkipped++
		return
	} else if !waiting {
		e.queue = append(e.queue, n)
	}
	e.failed[n] = failed
}

func (e *Engine) sendNotices() {
	for len(e.queue) > 0 && e.limit.Allow(&e.clock, noticesPerSecond) {
		n, from := e.queue[0], e.state.Identity
		if !e.own[from] {
			from = e.lowestAddress()
		}
		if kind := cmp.Or(e.config.QoS.FailureType, wire.DefaultFailureType); from.IsValid() {
			e.out.Packets = append(e.out.Packets, engine.Packet{Datagram: wire.EncodeTo(from, n.to, wire.Failure{Fault: n.Fault, Kind: kind, Failed: e.failed[n]})})
			e.global().NoticesSent++
		}
		e.queue = e.queue[1:]
		delete(e.failed, n)
	}
}

func (e *Engine) receiveFailure(d inet.Datagram) error {
	m, err := wire.DecodeFailure(d)
	expiry := e.heard[m.Fault]
	switch {
	case err != nil:
		return err
	case !inet.IsRoutableSource(d.Src) || e.own[m.Link]:
		return inet.DropSource
	case len(e.config.QoS.Allowed) == 0 || !e.config.QoS.Allowed.Admits(d.Src):
		return inet.DropFiltered
	case !m.Failed:
		e.forgetFault(m.Fault)
	case expiry == nil && len(e.heard) >= maxHeardFaults:
		return inet.DropLimit
	case expiry == nil:
		expiry = &timer.Timer{}
		e.heard[m.Fault] = expiry
		e.setFault(m.Fault, &FaultState{From: d.Src, Since: e.clock.Now()})
		fallthrough
	default:
		e.clock.Start(expiry, faultHoldTime, func() { e.forgetFault(m.Fault) })
	}
	e.global().NoticesReceived++
	return nil
}

func (e *Engine) forgetFault(f wire.Fault) {
	if expiry := e.heard[f]; expiry != nil {
		e.clock.Stop(expiry)
		delete(e.heard, f)
		e.setFault(f, nil)
	}
}
