package queue

// Noticing that someone has deleted our queues. A listing costs as much as there are classes
// and qdiscs. So we try to add a class that should be there, which the kernel refuses at once.

import (
	"errors"
	"slices"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// sampleSize is how many of the streams' classes one check looks for.
const sampleSize = 16

// verify notes what [link.follow] must put back.
func (l *link) verify(waiting *backlog) {
	err := l.probe(wholeClass, Stream{Rate: l.Bandwidth})
	if errors.Is(err, unix.ENOENT) { // there is no qdisc with our handle
		l.index = 0
		l.inherited = nil
		return
	}
	errs := []error{err, l.probe(otherClass, l.other()), l.addBands()}
	sampled := 0
	for _, c := range l.classes { // a map's order differs each time
		if _, unwritten := waiting.streams[classID{l, c.minor}]; !unwritten {
			errs = append(errs, l.probe(c.minor, c.Stream))
		}
		sampled++
		if sampled == sampleSize {
			break
		}
	}
	if errors.Join(errs...) != nil {
		l.stale = true
	}
}

var errWasMissing = errors.New("the class was missing")

// probe returns nil if a class is there.
func (l *link) probe(minor uint16, s Stream) error {
	err := netlink.ClassAdd(l.kernelClass(minor, s))
	switch {
	case err == nil:
		return errWasMissing
	case errors.Is(err, unix.EEXIST):
		return nil
	default:
		return err
	}
}

// retryDeletes passes over a number that another stream has taken since.
func (l *link) retryDeletes() error {
	minors := l.undeleted
	l.undeleted = nil
	var errs []error
	for _, minor := range minors {
		if slices.Contains(l.free, minor) {
			errs = append(errs, l.deleteClass(minor))
		}
	}
	return errors.Join(errs...)
}
