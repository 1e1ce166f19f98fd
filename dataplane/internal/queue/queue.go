// Package queue protects reserved streams from other traffic, with the kernel's HTB.
//
// An interface gets one class for its whole bandwidth. Below that are a class for
// each stream, and one for all else, which is guaranteed only what cannot be reserved.
// Any class may borrow what the others leave, in the order of their priorities.
package queue

import (
	"cmp"
	"errors"
	"fmt"
	"slices"

	"github.com/vishvananda/netlink"

	"github.com/coppice-net/coppice/dataplane"
	"github.com/coppice-net/coppice/internal/linux/rtnl"
	"github.com/coppice-net/coppice/protocols/inet"
)

const (
	major = 0xc0

	wholeClass, otherClass, firstStream = 1, 2, 3

	lowestPriority = 7
	leastRate      = 8 // kbit/s, for a class that has only a priority
)

// A Link is the settings of one interface, in kbit/s.
type Link struct {
	Bandwidth, Reservable uint32
}

// A Stream is what one class promises.
type Stream struct {
	Rate  uint32 // in kbit/s
	DSCP  uint8
	Depth uint16 // in packets; zero for the interface's own
}

// Queues keeps the kernel in line with the settings. It starts with none.
type Queues struct {
	// Pause is called after each class in a pass over all. It may call [Queues.Set].
	Pause func()

	links   map[string]*link
	backlog backlog
}

type link struct {
	Link // zero unless the interface is to have queues

	index   int // of the interface that has them, or zero
	mtu     int
	classes map[inet.Channel]*class
	next    uint16 // minor number; zero once all have been used
	free    []uint16
	// inherited holds the classes of an earlier daemon. It is nil unless we kept that one's root.
	inherited map[uint16]bool
	// fifos holds the classes that we have given a queue of some depth.
	fifos map[uint16]bool

	stale     bool     // the kernel may lack some class, so all are to be written again
	undeleted []uint16 // the classes that the kernel has failed to delete
}

type class struct {
	Stream

	minor uint16
}

func (q *Queues) link(name string) *link {
	if q.links == nil {
		q.links = map[string]*link{}
	}
	if q.links[name] == nil {
		q.links[name] = &link{classes: map[inet.Channel]*class{}, fifos: map[uint16]bool{}, next: firstStream}
	}
	return q.links[name]
}

// Check refuses settings for an interface that has queues of someone else's.
func Check(settings map[string]Link, links map[string]dataplane.Link) error {
	for name := range settings {
		if l, exists := links[name]; exists {
			if root := rootOf(l.Index); root != nil && !ours(root) {
				return &rtnl.LinkError{Name: name, Err: fmt.Errorf("it has a qdisc %s already; delete that, or leave link-bandwidth unset", root.Type())}
			}
		}
	}
	return nil
}

// rootOf returns nil for the qdisc that the kernel gives by default.
func rootOf(index int) netlink.Qdisc {
	all, _ := netlink.QdiscList(rtnl.ByIndex(index))
	if at := slices.IndexFunc(all, func(q netlink.Qdisc) bool { return q.Attrs().Parent == netlink.HANDLE_ROOT && q.Attrs().Handle != 0 }); at >= 0 {
		return all[at]
	}
	return nil
}

func ours(q netlink.Qdisc) bool { return q.Type() == "htb" && q.Attrs().Handle == handle(0) }

func handle(minor uint16) uint32 { return netlink.MakeHandle(major, minor) }

// Follow takes new settings, or the same ones for interfaces that may have changed. It
// also puts back what the kernel has lost, and tries again whatever has failed.
func (q *Queues) Follow(settings map[string]Link, links map[string]dataplane.Link) error {
	for name := range settings {
		q.link(name)
	}
	var errs []error
	for name, l := range q.links {
		if l.index != 0 && l.index == links[name].Index {
			l.verify(&q.backlog)
		}
		if err := l.follow(settings[name], links[name], q.Pause); err != nil {
			errs = append(errs, &rtnl.LinkError{Name: name, Err: fmt.Errorf("set up HTB (CONFIG_NET_SCH_HTB): %w", err)})
		}
		if l.Link == (Link{}) && len(l.classes) == 0 {
			delete(q.links, name)
		}
	}
	return errors.Join(errs...)
}

func (l *link) follow(settings Link, device dataplane.Link, pause func()) error {
	index := device.Index
	if settings == (Link{}) {
		index = 0
	}
	if index == l.index && settings == l.Link && device.MTU == l.mtu && !l.stale {
		return nil
	}
	old := l.index
	l.Link = settings
	l.index = index
	l.mtu = device.MTU
	l.stale = false
	if index != old {
		if err := l.moveRoot(old); err != nil {
			l.index = 0
			return err
		}
	}
	err := l.writeAll(pause)
	if err != nil {
		l.stale = true
	}
	return err
}

// other is the class of the unreserved traffic.
func (l *link) other() Stream { return Stream{Rate: max(l.Bandwidth-l.Reservable, l.Bandwidth/100)} }

func (l *link) writeAll(pause func()) error {
	if l.index == 0 {
		return nil
	}
	errs := []error{l.write(wholeClass, Stream{Rate: l.Bandwidth}), l.write(otherClass, l.other()), l.addBands(), l.retryDeletes()}
	var first error // the classes mostly fail for one reason, and may be thousands
	for _, c := range l.classes {
		first = cmp.Or(first, l.write(c.minor, c.Stream))
		pause()
	}
	return errors.Join(append(errs, first)...)
}

// moveRoot takes the root qdisc from the old interface and gives the new one its own. It
// keeps one that an earlier daemon left there, since that still has streams in it.
func (l *link) moveRoot(old int) error {
	if l.inherited != nil {
		old = 0 // a start that fails must leave it too
	}
	l.inherited = nil
	l.undeleted = nil
	clear(l.fifos)
	if l.index != 0 && len(l.classes) == 0 {
		if root := rootOf(l.index); root != nil && ours(root) {
			classes, err := netlink.ClassList(rtnl.ByIndex(l.index), 0)
			l.inherited = map[uint16]bool{}
			for _, c := range classes {
				if owner, minor := netlink.MajorMinor(c.Attrs().Handle); owner == major && minor >= firstStream {
					l.inherited[minor] = true
				}
			}
			return errors.Join(err, removeRoot(old))
		}
	}
	return errors.Join(removeRoot(old), removeRoot(l.index), l.addRoot())
}

// Sweep removes the queues of an earlier daemon, once no packet is in them.
func (q *Queues) Sweep(links map[string]dataplane.Link) error {
	var errs []error
	for name, device := range links {
		l := q.links[name]
		if l == nil || l.index == 0 {
			errs = append(errs, removeRoot(device.Index))
			continue
		}
		for minor := range l.inherited {
			errs = append(errs, netlink.ClassDel(l.kernelClass(minor, Stream{})))
			if minor < l.next || l.next == 0 {
				l.free = append(l.free, minor)
			}
			delete(l.inherited, minor)
			q.Pause()
		}
		l.inherited = nil
	}
	return errors.Join(errs...)
}

func removeRoot(index int) error {
	if index != 0 {
		if root := rootOf(index); root != nil && ours(root) {
			return netlink.QdiscDel(root)
		}
	}
	return nil
}

func (l *link) addRoot() error {
	if l.index == 0 {
		return nil
	}
	root := netlink.NewHtb(netlink.QdiscAttrs{LinkIndex: l.index, Handle: handle(0), Parent: netlink.HANDLE_ROOT})
	root.Defcls = otherClass
	return netlink.QdiscAdd(root)
}

func (l *link) kernelClass(minor uint16, s Stream) *netlink.HtbClass {
	const frameHeader = 18
	at := netlink.ClassAttrs{LinkIndex: l.index, Handle: handle(minor), Parent: handle(wholeClass)}
	rates := netlink.HtbClassAttrs{Rate: 1000 * uint64(max(s.Rate, leastRate)), Ceil: 1000 * uint64(l.Bandwidth), Quantum: uint32(l.mtu + frameHeader), Prio: lowestPriority}
	if minor == wholeClass {
		at.Parent = handle(0)
	} else if minor != otherClass {
		rates.Prio = uint32(max(0, lowestPriority-1-int(s.DSCP/8)))
	}
	return netlink.NewHtbClass(at, rates)
}

func (l *link) write(minor uint16, s Stream) error {
	if l.index == 0 {
		return nil
	}
	if err := netlink.ClassReplace(l.kernelClass(minor, s)); err != nil {
		return err
	}
	return l.setDepth(minor, s.Depth)
}

// Set gives a channel a class on an interface or, with the zero Stream, takes it away.
// The kernel learns of it in [Queues.WriteSome].
func (q *Queues) Set(name string, channel inet.Channel, s Stream) error {
	l := q.link(name)
	c := l.classes[channel]
	for l.inherited[l.next] {
		l.next++
	}
	switch {
	case c == nil && s == Stream{}, c != nil && c.Stream == s:
		return nil
	case s == Stream{}:
		delete(l.classes, channel)
		l.free = append(l.free, c.minor)
		q.backlog.add(classID{l, c.minor}, s)
		return nil
	case c != nil:
	case l.next != 0: // so that a number is not soon used again
		c = &class{minor: l.next}
		l.next++
	case len(l.free) > 0:
		c = &class{minor: l.free[0]}
		l.free = l.free[1:]
	default:
		return fmt.Errorf("%s has no room for another queue", name)
	}
	c.Stream = s
	l.classes[channel] = c
	q.backlog.add(classID{l, c.minor}, s)
	return nil
}

// Class returns what a packet's priority must be for it to join a channel's class, or
// zero. It is the same while the interface comes and goes.
func (q *Queues) Class(name string, channel inet.Channel) uint32 {
	if l := q.links[name]; l != nil && l.classes[channel] != nil && l.Link != (Link{}) {
		return handle(l.classes[channel].minor)
	}
	return 0
}
