package aggregate

import (
	"context"
	"fmt"
	"maps"
	"math/rand/v2"
	"slices"
	"strings"
	"sync/atomic"
	"time"

	"github.com/coppice-net/coppice/dataplane"
	"github.com/coppice-net/coppice/dataplane/bundle"
	"github.com/coppice-net/coppice/internal/linux/rtnl"
	"github.com/coppice-net/coppice/internal/linux/socket"
	"github.com/coppice-net/coppice/internal/linux/veth"
	"github.com/coppice-net/coppice/protocols/drcp"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/lag"
	"github.com/coppice-net/coppice/protocols/relay"
)

// renewal is how often the loop renews the dataplane's leases.
const renewal = 250 * time.Millisecond

// An update is the settings and the interfaces. Nobody writes to its maps again.
type update struct {
	config     Config
	links      map[string]rtnl.Link
	unattached map[string]bool
	bridged    map[string]bool
	memos      map[string]relay.Memo
	dataplane  *bundle.Dataplane
	done       chan struct{}
}

// The loop feeds the engines their frames, links and timers, and carries out what they return.
type loop struct {
	epoch     time.Time
	sockets   map[uint16]*socket.Frames // by EtherType
	announcer *announcer

	updates           chan update
	frames            chan socket.Frame
	carrierLosses     chan map[string]bool
	outbound, inbound chan Report
	newcomers         chan string
	stopped           chan struct{}
	mail              *mailbox
	holdTime          atomic.Int64 // the lease outside a portal

	// The rest belongs to its goroutine.
	links      map[string]rtnl.Link
	devices    map[string]dataplane.Link // the same, but for those that lack the programs
	unattached map[string]bool
	bridged    map[string]bool
	noCarrier  map[string]bool
	instances  map[string]*instance
	receivers  map[int][]receiver // by an interface's index
	renewed    engine.Instant
}

// An instance is one aggregate.
type instance struct {
	name     string
	inPortal bool
	engine   *relay.Engine
	kernel   *bundle.Aggregate
	tables   *lag.Tables
	systems  int // in the last view that its portal agreed on

	needsFlush bool
	needsWrite bool  // its tables or its interfaces have changed
	tablesErr  error // of the last write, which the reconciler has us repeat if it failed
}

// A receiver is an aggregate that has some interface as a member or an IPP.
type receiver struct {
	instance *instance
	link     string
}

func newLoop(epoch time.Time) *loop {
	const queue = 1024
	return &loop{
		epoch:         epoch,
		sockets:       map[uint16]*socket.Frames{},
		announcer:     newAnnouncer(),
		updates:       make(chan update),
		frames:        make(chan socket.Frame, queue),
		carrierLosses: make(chan map[string]bool),
		outbound:      make(chan Report, queue),
		inbound:       make(chan Report, queue),
		newcomers:     make(chan string, bundle.MaxAggregates),
		stopped:       make(chan struct{}),
		mail:          newMailbox(),
		instances:     map[string]*instance{},
	}
}

func (l *loop) now() engine.Instant { return engine.Instant(time.Since(l.epoch)) }

// give is for the reconciler. It returns when the update is in the tables.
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
	timer := time.NewTimer(0)
	for {
		select {
		case <-ctx.Done():
			l.handOver()
			return
		case u := <-l.updates:
			l.apply(u)
			l.flush()
			close(u.done)
		case l.noCarrier = <-l.carrierLosses:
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
		deadline := l.flush()
		timer.Reset(deadline.Sub(l.now()))
	}
}

// handOver sends a last PDU on every link. That gives the next daemon all the time that
// partners and neighbours allow.
func (l *loop) handOver() {
	l.flush()
	for _, a := range l.instances {
		a.engine.Refresh()
		if a.inPortal {
			l.mail.postFailure(a.kernel.Renew(drcp.LastLease))
		}
		l.flushInstance(a)
	}
}

func (l *loop) apply(u update) {
	if len(l.instances) == 0 { // so no lease can have run out
		l.renewed = l.now()
	}
	for name, a := range l.instances {
		if _, stays := u.config[name]; !stays {
			l.remove(a)
		}
	}
	l.links = u.links
	l.devices = rtnl.Devices(u.links)
	maps.DeleteFunc(l.devices, func(name string, _ dataplane.Link) bool { return u.unattached[name] })
	l.unattached = u.unattached
	l.bridged = u.bridged
	l.receivers = map[int][]receiver{}
	for name, c := range u.config {
		a := l.instances[name]
		if a == nil {
			random := rand.New(rand.NewPCG(rand.Uint64(), rand.Uint64()))
			a = &instance{name: name, engine: relay.New(name, u.memos[name], random), kernel: u.dataplane.Add(veth.FarEnd(name)), tables: &lag.Tables{}}
			a.kernel.SetSegmenter(veth.Segmenter(name))
			l.instances[name] = a
		}
		a.engine.SetConfig(l.now(), c)
		a.inPortal = c.Portal != nil
		a.needsWrite = true
		for _, link := range c.Interfaces() {
			index := l.links[link].Index
			l.receivers[index] = append(l.receivers[index], receiver{a, link})
		}
	}
	l.setLinks()
}

func (l *loop) remove(a *instance) {
	a.engine.SetConfig(l.now(), relay.Config{})
	l.flushInstance(a)
	l.mail.postFailure(a.kernel.Remove())
	l.mail.postState(a.name, nil)
	delete(l.instances, a.name)
}

// link takes an interface that lacks the programs to be down, so that frames go another way.
func (l *loop) link(name string) relay.Link {
	link := l.links[name]
	up := link.Running && !l.noCarrier[name] && !l.unattached[name]
	return relay.Link{
		Enabled: link.Enabled && !l.unattached[veth.FarEnd(name)],
		Link:    drcp.Link{Up: up, MAC: link.MAC, Blocked: !l.bridged[name]},
	}
}

func (l *loop) setLinks() {
	for _, a := range l.instances {
		a.engine.SetLinks(l.now(), l.link)
		a.needsFlush = true
	}
}

func (l *loop) receive(f socket.Frame) {
	for _, r := range l.receivers[f.Ifindex] {
		a := r.instance
		a.needsFlush = true
		report := a.engine.Receive(l.now(), f.Peer, lag.Frame{Interface: r.link, EtherType: f.EtherType, Payload: f.Payload})
		if report != nil {
			offer(l.inbound, Report{Aggregate: a.name, VID: report.VID, Packet: report.Packet})
		}
	}
}

func (l *loop) share(r Report) {
	if a := l.instances[r.Aggregate]; a != nil {
		a.engine.ShareReport(r.VID, r.Packet)
		a.needsFlush = true
	}
}

// flush returns when it is next needed.
func (l *loop) flush() engine.Instant {
	now := l.now()
	sinceRenewal := now.Sub(l.renewed)
	if sinceRenewal > drcp.Lease {
		l.rejoin(now, sinceRenewal)
	}
	renewAll := sinceRenewal >= renewal
	if renewAll {
		l.renewed = now
	}
	deadline := engine.Never
	for _, a := range l.instances {
		renew := renewAll || a.needsWrite
		if a.needsFlush || a.engine.Deadline() <= now {
			l.flushInstance(a)
		}
		if renew {
			l.mail.postFailure(a.kernel.Renew(l.lease(a)))
		}
		deadline = min(deadline, a.engine.Deadline(), l.renewed.Add(renewal))
	}
	return deadline
}

func (l *loop) lease(a *instance) time.Duration {
	if a.inPortal {
		return drcp.Lease
	}
	return max(drcp.Lease, time.Duration(l.holdTime.Load()))
}

// rejoin follows a stall that outlasted the portals' leases, so their neighbours may have
// taken over.
func (l *loop) rejoin(now engine.Instant, stall time.Duration) {
	var portals []string
	for _, name := range slices.Sorted(maps.Keys(l.instances)) {
		if a := l.instances[name]; a.inPortal {
			a.engine.Rejoin(now)
			portals = append(portals, name)
		}
	}
	l.setLinks()
	if len(portals) > 0 {
		l.mail.postFailure(fmt.Errorf("the daemon was held up for %v, so %s stopped forwarding and must join afresh",
			stall.Round(time.Millisecond), strings.Join(portals, ", ")))
	}
}

// flushInstance writes the tables first, since the PDUs tell the neighbours that they are in force.
func (l *loop) flushInstance(a *instance) {
	out := a.engine.Flush(l.now())
	if out.Tables != nil {
		a.tables = out.Tables
		a.needsWrite = true
	}
	if a.needsWrite {
		a.tablesErr = a.kernel.Write(a.tables, l.devices)
	}
	a.needsFlush, a.needsWrite = false, false
	if out.Announce {
		offer(l.announcer.requests, a.name)
	}
	for _, f := range out.Frames {
		err := l.sockets[f.EtherType].Send(socket.Frame{Ifindex: l.links[f.Interface].Index, Peer: f.To, Payload: f.Payload})
		if err != nil {
			a.engine.SendFailed(f.Interface)
		}
	}
	if p := out.State.Portal; p != nil && p.Agreed {
		if len(p.Systems) > max(1, a.systems) {
			offer(l.newcomers, a.name)
		}
		a.systems = len(p.Systems)
	}
	l.mail.postState(a.name, &State{State: *out.State, Drops: a.kernel.Drops, tablesErr: a.tablesErr})
}
