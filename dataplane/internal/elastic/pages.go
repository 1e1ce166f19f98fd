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
const maxAhead = 4

// Pages are an array that grows and shrinks by a page at a time. The daemon reads and writes it
// in place, since a system call for each of a million entries is too slow.
type Pages[T any] struct {
	slots   []*Slot
	pageLen uint32
	pages   []page[T]

	next uint32 // the lowest number that was never taken
	free []uint32
}

type page[T any] struct {
	memory  []byte
	entries []T
	used    int
}

// NewPages begins to make the first page.
func NewPages[T any](slots Slots) *Pages[T] {
	p := &Pages[T]{pageLen: slots.Inner.MaxEntries}
	for index := range slots.Outer.MaxEntries() {
		p.slots = append(p.slots, slots.At(index))
	}
	p.slots[0].Order(p.pageLen)
	return p
}

// Limit is how many entries there can be.
func (p *Pages[T]) Limit() uint32 { return uint32(len(p.slots)) * p.pageLen }

// At returns an entry that has been taken. The pointer is good until the entry is given back.
func (p *Pages[T]) At(number uint32) *T {
	return &p.pages[number/p.pageLen].entries[number%p.pageLen]
}

// Take returns the number of an entry that is all zero. The one that has been free for longest
// goes first, since a packet in flight may still be using the latest.
func (p *Pages[T]) Take() (number uint32, err error) {
	const reserve = 64
	switch {
	case len(p.free) > reserve, len(p.free) > 0 && p.next == p.Limit():
		number = p.free[0]
		p.free = p.free[1:]
		*p.At(number) = *new(T)
	case p.next == p.Limit():
		return 0, ErrFull
	default:
		if err := p.extend(); err != nil {
			return 0, err
		}
		number = p.next
		p.next++
	}
	p.pages[number/p.pageLen].used++
	return number, nil
}

// extend makes sure that the next number has a page.
func (p *Pages[T]) extend() error {
	switch p.next % p.pageLen {
	case 0:
		return p.addPage()
	case p.pageLen / 4:
		// Those that are ordered together share the kernel's wait.
		for _, slot := range p.slots[len(p.pages):min(len(p.pages)+maxAhead, 2*len(p.pages), len(p.slots))] {
			slot.Order(p.pageLen)
		}
	}
	return nil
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
func (p *Pages[T]) Give(number uint32) {
	p.pages[number/p.pageLen].used--
	p.free = append(p.free, number)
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
	p.free = slices.DeleteFunc(p.free, func(number uint32) bool { return number >= p.next })
}

// Close leaves the entries to the programs. Their memory stays mapped, for any reader that is late.
func (p *Pages[T]) Close() error {
	var errs []error
	for _, slot := range p.slots {
		errs = append(errs, slot.Close())
	}
	return errors.Join(errs...)
}
