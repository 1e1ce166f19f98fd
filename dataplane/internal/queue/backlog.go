package queue

// The kernel takes a good part of a millisecond to add or delete a class, and one turn of
// the router may change hundreds. So the changes wait in a backlog. A packet whose class
// is not there yet goes with the unreserved traffic.

import (
	"errors"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

type classID struct {
	link  *link
	minor uint16
}

// A backlog holds the latest change of each class that the kernel has yet to get.
type backlog struct {
	order   []classID
	streams map[classID]Stream // the zero Stream deletes
}

func (b *backlog) add(id classID, s Stream) {
	_, waiting := b.streams[id]
	if id.link.index == 0 && !waiting { // Follow writes every class when the interface gets its queues
		return
	}
	if b.streams == nil {
		b.streams = map[classID]Stream{}
	}
	if !waiting {
		b.order = append(b.order, id)
	}
	b.streams[id] = s
}

// take returns the oldest change.
func (b *backlog) take() (classID, Stream) {
	id := b.order[0]
	s := b.streams[id]
	b.order = b.order[1:]
	delete(b.streams, id)
	return id, s
}

// Busy reports whether [Queues.WriteSome] has work to do.
func (q *Queues) Busy() bool { return len(q.backlog.order) > 0 }

// WriteSome gives the kernel the oldest changes, until some time has passed.
func (q *Queues) WriteSome(limit time.Duration) error {
	var errs []error
	began := time.Now()
	for q.Busy() && time.Since(began) < limit {
		id, s := q.backlog.take()
		var err error
		if s == (Stream{}) {
			err = id.link.deleteClass(id.minor)
		} else {
			err = id.link.write(id.minor, s)
		}
		if err != nil {
			id.link.stale = true
			errs = append(errs, err)
		}
	}
	return errors.Join(errs...)
}

// deleteClass does not mind if the class was never written.
func (l *link) deleteClass(minor uint16) error {
	if l.index == 0 {
		return nil
	}
	err := netlink.ClassDel(l.kernelClass(minor, Stream{}))
	if err != nil && !errors.Is(err, unix.ENOENT) {
		l.undeleted = append(l.undeleted, minor)
		return err
	}
	delete(l.fifos, minor)
	return nil
}
