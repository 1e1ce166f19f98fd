package elastic

import (
	"errors"
	"fmt"
	"slices"
	"unsafe"

	"golang.org/x/sys/unix"
)

// ErrFull is the error of a table that has reached its limit.
var ErrFull = errors.New("the table is full")

// maxAhead is how many pages are made before they are needed.
const maxAhead = 8

// An Order is the logarithm of the length of a run of entries.
type Order uint8

const maxOrder = 16

// Len returns the number of entries.
func (o Order) Len() uint32 { return 1 << o }

// Pages are an array that grows and shrinks by a page at a time. The daemon reads and writes it
// in place, since a system call for each of a million entries is too slow.
type Pages[T any] struct {
	slots   []*Slot
	pageLen uint32
	pages   []page[T]

	next uint32             // the lowest number that was never taken
	free [maxOrder][]uint32 // by order
}

type page[T any] struct {
	memory  []byte
	entries []T
	used    int
}

// NewPages makes no page yet.
func NewPages[T any](slots Slots) *Pages[T] {
	p := &Pages[T]{pageLen: slots.Inner.MaxEntries}
	for index := range slots.Outer.MaxEntries() {
		p.slots = append(p.slots, slots.At(index))
	}
	return p
}

// Prepare begins to make the first page, so that the first entry does not wait for it.
func (p *Pages[T]) Prepare() { p.slots[0].Order(p.pageLen) }

// Expect begins to make the pages for so many entries.
func (p *Pages[T]) Expect(entries int) {
	pages := (entries + int(p.pageLen) - 1) / int(p.pageLen)
	for _, slot := range p.slots[:min(max(pages, 0), len(p.slots))] {
		slot.Order(p.pageLen)
	}
}

// Limit is how many entries there can be.
func (p *Pages[T]) Limit() uint32 { return uint32(len(p.slots)) * p.pageLen }

// At returns an entry that has been taken. The pointer is good until the entry is given back.
func (p *Pages[T]) At(number uint32) *T {
	return &p.pages[number/p.pageLen].entries[number%p.pageLen]
}

// Run returns the entries that [Pages.TakeRun] has given.
func (p *Pages[T]) Run(first uint32, o Order) []T {
	return p.pages[first/p.pageLen].entries[first%p.pageLen:][:o.Len()]
}

// Take returns the number of an entry that is all zero.
func (p *Pages[T]) Take() (number uint32, err error) { return p.TakeRun(0) }

// TakeRun returns the first of some entries in a row, which are all zero. The run that has been
// free for longest goes first, since a packet in flight may still be using the latest.
func (p *Pages[T]) TakeRun(o Order) (first uint32, err error) {
	const reserve = 64
	free, full := &p.free[o], p.next+o.Len() > p.Limit()
	switch {
	case o.Len() > p.pageLen, full && len(*free) == 0:
		return 0, ErrFull
	case full, len(*free) > reserve:
		first = (*free)[0]
		*free = (*free)[1:]
		clear(p.Run(first, o))
	default:
		first, err = p.extend(o)
		if err != nil {
			return 0, err
		}
	}
	p.pages[first/p.pageLen].used++
	return first, nil
}

// extend returns a run that was never taken, within one page.
func (p *Pages[T]) extend(o Order) (first uint32, err error) {
	for p.next%p.pageLen+o.Len() > p.pageLen {
		p.free[0] = append(p.free[0], p.next)
		p.next++
	}
	if p.next%p.pageLen == 0 {
		if err := p.addPage(); err != nil {
			return 0, err
		}
	}
	first = p.next
	p.next += o.Len()
	if quarter := first - first%p.pageLen + p.pageLen/4; first <= quarter && quarter < p.next {
		// Those that are ordered together share the kernel's wait.
		for _, slot := range p.slots[len(p.pages):min(len(p.pages)+maxAhead, 2*len(p.pages), len(p.slots))] {
			slot.Order(p.pageLen)
		}
	}
	return first, nil
}

func (p *Pages[T]) addPage() error {
	m, err := p.slots[len(p.pages)].Map(p.pageLen)
	if err != nil {
		return err
	}
	memory, err := unix.Mmap(m.FD(), 0, int(p.pageLen*m.ValueSize()), unix.PROT_READ|unix.PROT_WRITE, unix.MAP_SHARED)
	if err != nil {
		return fmt.Errorf("map a table into memory: %w", err)
	}
	entries := unsafe.Slice((*T)(unsafe.Pointer(&memory[0])), p.pageLen)
	p.pages = append(p.pages, page[T]{memory: memory, entries: entries})
	return nil
}

// Give returns an entry.
func (p *Pages[T]) Give(number uint32) { p.GiveRun(number, 0) }

// GiveRun returns a run.
func (p *Pages[T]) GiveRun(first uint32, o Order) {
	p.pages[first/p.pageLen].used--
	p.free[o] = append(p.free[o], first)
}

// Trim gives up the last pages, as far as they are unused. It keeps the first.
func (p *Pages[T]) Trim() {
	had := len(p.pages)
	for last := had - 1; last > 0 && p.pages[last].used == 0; last-- {
		_ = unix.Munmap(p.pages[last].memory) // it is a mapping of ours
		p.pages = p.pages[:last]
	}
	if len(p.pages) == had {
		return
	}
	for _, slot := range p.slots[len(p.pages):] {
		slot.Clear()
	}
	p.next = uint32(len(p.pages)) * p.pageLen
	for o := range p.free {
		p.free[o] = slices.DeleteFunc(p.free[o], func(first uint32) bool { return first >= p.next })
	}
}

// Close leaves the entries to the programs. Their memory stays mapped, for any reader that is late.
func (p *Pages[T]) Close() error {
	var errs []error
	for _, slot := range p.slots {
		errs = append(errs, slot.Close())
	}
	return errors.Join(errs...)
}
