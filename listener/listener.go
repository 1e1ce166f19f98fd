// Package listener receives multicast datagrams on Linux, with dual source records.
//
// A [Listener] may name some sources with [Listener.Include], ask for all but some
// with [Listener.Exclude], or both. A standard host merges the two, and the router
// then has to find the named sources through a rendezvous point. Here they stay
// apart, so those sources are joined at once, on their shortest paths.
//
// The reports come from the Coppice daemon of this network namespace, which speaks
// for all programs on the interfaces where its host role is on. Without it, or
// while it restarts, the kernel sends standard reports and the same datagrams
// arrive. [Listener.Dual] tells which is the case. No privileges are needed.
package listener

import (
	"fmt"
	"net"
	"net/netip"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/coppice-net/coppice/internal/shared/enrol"
	"github.com/coppice-net/coppice/protocols/engine"
)

// Tree is a hint to the router about sources that are not named. The values are
// the codes on the wire.
type Tree uint16

// When listeners disagree, the lowest code wins.
const (
	// NoHint withdraws the hint.
	NoHint Tree = 0
	// ShortestPath moves a source to its own tree at its first packet.
	ShortestPath Tree = 100
	// RouterPolicy leaves that to the router, whatever others hint.
	RouterPolicy Tree = 200
	// SharedTree keeps a source on the shared tree.
	SharedTree Tree = 300
)

// QoS is what a listener needs of the path to it. A field that is zero asks for nothing.
// Routers heed it only where their operator allows that.
type QoS struct {
	// MinBandwidth is reserved on each link, and MaxBandwidth is enforced there. Both
	// are in kilobits of IP packets per second.
	MinBandwidth, MaxBandwidth uint32
	// PacketSize is the largest IP packet, which each link must be able to carry.
	PacketSize uint16
	// Latency is what the links' latencies must stay below together, up to an hour.
	Latency time.Duration
	// Priority is the DSCP for the stream, up to 63.
	Priority uint8
	// Required has a router that cannot comply withhold the stream.
	Required bool
	// Quiet has it tell nobody.
	Quiet bool
	// QueueDepth is the packets that the stream's output queue is to hold on each link.
	QueueDepth uint16
}

// A Listener is a UDP socket for one group and port on one interface. Its methods
// are safe for concurrent use, and one that fails changes nothing.
type Listener struct {
	conn    *net.UDPConn
	index   int
	daemon  *daemon
	records atomic.Pointer[engine.Records]

	mu      sync.Mutex
	request enrol.Request
	held    memberships
	closed  bool
}

// Open returns a listener that wants no source yet. Any number of them, in any
// number of programs, may share a group and a port. Its records can be changed
// only from the network namespace in which it was opened.
func Open(interfaceName string, group netip.AddrPort) (*Listener, error) {
	request := enrol.Request{Version: enrol.Version, Interface: interfaceName, Group: group.Addr()}
	link, err := net.InterfaceByName(interfaceName)
	if err != nil {
		return nil, fmt.Errorf("listen on %q: %w", interfaceName, err)
	}
	records, err := request.Records()
	if err != nil {
		return nil, err
	}
	if group.Port() == 0 {
		return nil, fmt.Errorf("listen to %v: the port is missing", group.Addr())
	}
	conn, namespace, err := bind(link.Index, group)
	if err != nil {
		return nil, fmt.Errorf("listen to %v on %s: %w", group, link.Name, err)
	}
	l := &Listener{conn: conn, index: link.Index, request: request, daemon: enrolWith(namespace, request)}
	l.records.Store(&records)
	return l, nil
}

// Include replaces the INCLUDE record: the sources that are asked for by name.
// With none, it deletes that record.
func (l *Listener) Include(sources ...netip.Addr) error {
	return l.change(func(r *enrol.Request) { r.Include = slices.Clone(sources) })
}

// Exclude replaces the EXCLUDE record, which asks for every source but these. A
// source that is in both records is received. The kernel limits the list: to
// net.ipv4.igmp_max_msf, which is 10, or to net.ipv6.mld_max_msf, which is 64.
func (l *Listener) Exclude(sources ...netip.Addr) error {
	return l.change(func(r *enrol.Request) { r.Exclude, r.HasExclude = slices.Clone(sources), true })
}

// DeleteExclude deletes the EXCLUDE record, and leaves the named sources.
func (l *Listener) DeleteExclude() error {
	return l.change(func(r *enrol.Request) { r.Exclude, r.HasExclude = nil, false })
}

// Hint replaces the tree hint, for some sources or, with none, for all. Give it
// before [Listener.Exclude]: a source does not return to the shared tree.
func (l *Listener) Hint(tree Tree, sources ...netip.Addr) error {
	return l.change(func(r *enrol.Request) { r.Tree, r.Hinted = uint16(tree), slices.Clone(sources) })
}

// Request replaces the request for QoS, which covers all the listener's sources. Give
// it before them, so that it is judged before a stream flows. It needs the daemon.
func (l *Listener) Request(q QoS) error {
	return l.change(func(r *enrol.Request) { r.QoS = enrol.QoS(q) })
}

// change joins before it leaves, so that a source which stays is never interrupted.
func (l *Listener) change(edit func(*enrol.Request)) error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed {
		return net.ErrClosed
	}
	request := l.request
	edit(&request)
	records, err := request.Records()
	if err != nil {
		return err
	}
	// The daemon must know first, or it takes the kernel's report for another program's.
	// Until that report, the kernel's old record keeps it from giving anything up.
	l.daemon.send(request)
	held, err := l.join(records.Standard())
	if err != nil {
		l.daemon.send(l.request)
		return fmt.Errorf("join %v on %s: %w", request.Group, request.Interface, err)
	}
	l.records.Store(&records)
	attachFilter(l.conn, records)
	l.held.leave()
	l.request, l.held = request, held
	return nil
}

// Dual returns nil if the daemon speaks for the listener. Otherwise it says why
// the kernel's standard reports do. It is as of the last change or reconnection.
func (l *Listener) Dual() error { return l.daemon.status() }

// ReadFrom waits for a datagram from a wanted source. As with any UDP socket, the
// part that does not fit the buffer is lost.
func (l *Listener) ReadFrom(buffer []byte) (n int, from netip.AddrPort, err error) {
	for {
		n, from, err = l.conn.ReadFromUDPAddrPort(buffer)
		if err != nil || l.records.Load().Wants(from.Addr()) {
			return n, from, err
		}
	}
}

// SetReadDeadline makes [Listener.ReadFrom] fail after a time, or never with the zero time.
func (l *Listener) SetReadDeadline(t time.Time) error { return l.conn.SetReadDeadline(t) }

// Close leaves the group, and ends any [Listener.ReadFrom] with [net.ErrClosed].
func (l *Listener) Close() error {
	l.mu.Lock()
	defer l.mu.Unlock()
	if l.closed {
		return net.ErrClosed
	}
	l.closed = true
	l.held.leave()
	l.daemon.close()
	return l.conn.Close()
}
