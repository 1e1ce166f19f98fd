package aggregate

import (
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/coppice-net/coppice/dataplane/bundle"
	"github.com/coppice-net/coppice/internal/linux/rtnl"
	"github.com/coppice-net/coppice/internal/linux/socket"
	"github.com/coppice-net/coppice/protocols/drcp"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/lag"
	"github.com/coppice-net/coppice/protocols/relay"
)

const renewal = 250 * time.Millisecond

// An update is the settings and the interfaces. Nobody writes to its maps again.
type update struct {
	config    Config
	links     map[string]rtnl.Link
	bridged   map[string]bool
	memos     map[string]relay.Memo
	dataplane *bundle.Dataplane
	done      chan struct{}
}

type loop struct {
	epoch   time.Time
	sockets map[uint16]*socket.Frames

	updates           chan update
	frames            chan socket.Frame
	lost              chan map[string]bool
	outbound, inbound chan Report
	newcomers         chan string
	stopped           chan struct{}
	news              news
	holdTime          atomic.Int64 // the lease outside a portal

	// The rest belongs to its goroutine.
	update

	units     map[string]*unit
	users     map[int][]user // by an interface's index
	noCarrier map[string]bool
	renewed   engine.Instant
}

type unit struct {
	*relay.Engine

	name    string
	kernel  *bundle.Aggregate
	tables  *lag.Tables
	systems int
	touched bool
	rewrite bool // since its interfaces may have changed
}

type user struct {
	*unit

	link string
}

// news is what the loop has for the keeper: the latest of each aggregate.
type news struct {
	mu      sync.Mutex
	states  map[string]*State
	failure error
	ready   chan struct{}
}

func (n *news) post(edit func()) {
	n.mu.Lock()
	defer n.mu.Unlock()
	edit()
	offer(n.ready, struct{}{})
}

func (n *news) take() (states map[string]*State, failure error) {
	n.mu.Lock()
	defer n.mu.Unlock()
	states, failure, n.states, n.failure = n.states, n.failure, map[string]*State{}, nil
	return states, failure
}

func newLoop(epoch time.Time) *loop {
	const queue = 1024
	return &loop{
		epoch: epoch, sockets: map[uint16]*socket.Frames{}, units: map[string]*unit{},
		updates: make(chan update), frames: make(chan socket.Frame, queue), lost: make(chan map[string]bool), stopped: make(chan struct{}),
		outbound: make(chan Report, queue), inbound: make(chan Report, queue), newcomers: make(chan string, bundle.MaxAggregates),
		news: news{states: map[string]*State{}, ready: make(chan struct{}, 1)},
	}
}

func (l *loop) now() engine.Instant { return engine.Instant(time.Since(l.epoch)) }

// give returns when the update is in the tables.
func (l *loop) give(u update) {
	u.done = make(chan struct{})
	select {
	case l.updates <- u:
		<-u.done
	case <-l.stopped:
	}
}

func (l *loop) run(ctx context.Context) {
	defer close(l.stopped)
	for timer := time.NewTimer(0); ; {
		select {
		case <-ctx.Done():
			l.handOver()
			return
		case u := <-l.updates:
			l.apply(u)
			l.flush()
			close(u.done)
		case l.noCarrier = <-l.lost:
			l.setLinks()
		case f := <-l.frames:
			l.receive(f)
		case r := <-l.outbound:
			l.share(r)
		case <-timer.C:
		}
		for range len(l.frames) {
			l.receive(<-l.frames)
		}
		for range len(l.outbound) {
			l.share(<-l.outbound)
		}
		timer.Reset(l.flush().Sub(l.now()))
	}
}

// handOver gives the next daemon all the time that partners and neighbours allow.
func (l *loop) handOver() {
	l.flush()
	for name, u := range l.units {
		u.Refresh()
		if l.config[name].Portal != nil {
			l.report(u.kernel.Renew(drcp.LastLease))
		}
		l.flushUnit(u)
	}
}

func (l *loop) apply(next update) {
	if len(l.units) == 0 { // so no lease can have run out
		l.renewed = l.now()
	}
	for name, u := range l.units {
		if _, stays := next.config[name]; !stays {
			u.SetConfig(l.now(), relay.Config{})
			l.flushUnit(u)
			l.report(u.kernel.Remove())
			delete(l.units, name)
			l.news.post(func() { l.news.states[name] = nil })
		}
	}
	l.update, l.users = next, map[int][]user{}
	for name, c := range l.config {
		if l.units[name] == nil {
			random := rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64()))
			l.units[name] = &unit{Engine: relay.New(name, l.memos[name], random), name: name, kernel: l.dataplane.Add(name), tables: &lag.Tables{}}
		}
		u := l.units[name]
		u.SetConfig(l.now(), c)
		u.rewrite = true
		for _, link := range c.Interfaces() {
			index := l.links[link].Index
			l.users[index] = append(l.users[index], user{u, link})
		}
	}
	l.setLinks()
}

func (l *loop) setLinks() {
	link := func(name string) relay.Link {
		k := l.links[name]
		return relay.Link{Enabled: k.Enabled, Link: drcp.Link{Up: k.Running && !l.noCarrier[name], MAC: k.MAC, Blocked: !l.bridged[name]}}
	}
	for _, u := range l.units {
		u.SetLinks(l.now(), link)
		u.touched = true
	}
}

func (l *loop) receive(f socket.Frame) {
	for _, u := range l.users[f.Ifindex] {
		u.touched = true
		if c := u.Receive(l.now(), f.Peer, lag.Frame{Interface: u.link, EtherType: f.EtherType, Payload: f.Payload}); c != nil {
			offer(l.inbound, Report{Aggregate: u.name, VID: c.VID, Packet: c.Packet})
		}
	}
}

func (l *loop) share(r Report) {
	if u := l.units[r.Aggregate]; u != nil {
		u.ShareReport(r.VID, r.Packet)
		u.touched = true
	}
}

// flush returns when it is next needed.
func (l *loop) flush() engine.Instant {
	now, next := l.now(), engine.Never
	if stall := now.Sub(l.renewed); stall > drcp.Lease { // the neighbours may have taken over
		l.rejoin(now, stall)
	}
	due := now.Sub(l.renewed) >= renewal
	if due {
		l.renewed = now
	}
	for name, u := range l.units {
		renew := due || u.rewrite
		if u.touched || u.Deadline() <= now {
			l.flushUnit(u)
		}
		if renew && l.config[name].Portal != nil {
			l.report(u.kernel.Renew(drcp.Lease))
		} else if renew {
			l.report(u.kernel.Renew(max(drcp.Lease, time.Duration(l.holdTime.Load()))))
		}
		next = min(next, u.Deadline(), l.renewed.Add(renewal))
	}
	return next
}

func (l *loop) rejoin(now engine.Instant, stall time.Duration) {
	var portals []string
	for _, name := range slices.Sorted(maps.Keys(l.units)) {
		l.units[name].Rejoin(now)
		if l.config[name].Portal != nil {
			portals = append(portals, name)
		}
	}
	l.setLinks()
	if len(portals) > 0 {
		l.report(fmt.Errorf("the daemon was held up for %v, so %s stopped forwarding and must join afresh", stall.Round(time.Millisecond), strings.Join(portals, ", ")))
	}
}

func (l *loop) flushUnit(u *unit) {
	out := u.Flush(l.now())
	if out.Tables != nil {
		u.tables, u.rewrite = out.Tables, true
	}
	if u.rewrite {
		l.report(u.kernel.Write(u.tables, l.links))
	}
	u.touched, u.rewrite = false, false
	for _, f := range out.Frames {
		if l.sockets[f.EtherType].Send(socket.Frame{Ifindex: l.links[f.Interface].Index, Peer: f.To, Payload: f.Payload}) != nil {
			u.SendFailed(f.Interface)
		}
	}
	if p := out.State.Portal; p != nil && p.Agreed {
		if len(p.Systems) > max(1, u.systems) {
			offer(l.newcomers, u.name)
		}
		u.systems = len(p.Systems)
	}
	l.news.post(func() { l.news.states[u.name] = &State{State: *out.State, Drops: u.kernel.Drops} })
}

func (l *loop) report(err error) {
	if err != nil {
		l.news.post(func() { l.news.failure = err })
	}
}
