package rtnl

import (
	"errors"
	"fmt"
	"math/rand/v2"
	"slices"
	"strings"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"
)

// A Mark is a note on an interface of something that Coppice has done to it, and could not
// otherwise tell from other programs' work. It is kept as an alternative name. So it needs
// no file, and stays with the interface when that is renamed or moved.
type Mark string

// MarkAllMulticast says that it was Coppice which turned that mode on.
const MarkAllMulticast Mark = "allmulticast"

// A mark's name is "coppice.MARK.SUFFIX". The suffix is random, since no two interfaces of
// a namespace may share a name, wherever they have come from.
const markPrefix = "coppice."

func markOf(name string) (m Mark, is bool) {
	rest, is := strings.CutPrefix(name, markPrefix)
	text, _, hasSuffix := strings.Cut(rest, ".")
	return Mark(text), is && hasSuffix
}

// MarksOf picks them out of an interface's alternative names.
func MarksOf(names []string) (marks []Mark) {
	for _, name := range names {
		if m, is := markOf(name); is {
			marks = append(marks, m)
		}
	}
	return marks
}

// Marks returns those of an interface.
func Marks(index int) ([]Mark, error) {
	l, err := netlink.LinkByIndex(index)
	if err != nil {
		return nil, err
	}
	return MarksOf(l.Attrs().AltNames), nil
}

// SetMark does nothing if the interface has the mark already.
func SetMark(index int, m Mark) error {
	marks, err := Marks(index)
	if err != nil || slices.Contains(marks, m) {
		return err
	}
	return netlink.LinkAddAltName(ByIndex(index), fmt.Sprintf("%s%s.%08x", markPrefix, m, rand.Uint32()))
}

// ClearMarks removes those that pass a test. An interface that is gone is no error.
func ClearMarks(index int, obsolete func(Mark) bool) error {
	l, err := netlink.LinkByIndex(index)
	if errors.As(err, new(netlink.LinkNotFoundError)) {
		return nil
	}
	if err != nil {
		return err
	}
	for _, name := range l.Attrs().AltNames {
		if m, is := markOf(name); !is || !obsolete(m) {
			continue
		}
		if err := netlink.LinkDelAltName(l, name); err != nil && !errors.Is(err, unix.ENODEV) {
			return err
		}
	}
	return nil
}
