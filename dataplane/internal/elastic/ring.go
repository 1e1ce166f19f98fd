package elastic

import (
	"errors"
	"fmt"
	"os"
	"sync"
	"sync/atomic"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/ringbuf"
)

// A Ring is a ring buffer that can be replaced by one of another size, with no record lost.
// One goroutine reads it, and another may resize it.
type Ring struct {
	slots Slots
	index uint32

	mu      sync.Mutex
	current *buffer
	next    *buffer // while it is being resized
	swapped bool    // no program writes to current any more

	crowded atomic.Bool
	record  ringbuf.Record
}

type buffer struct {
	m      *ebpf.Map
	reader *ringbuf.Reader
}

func (b *buffer) close() error {
	if b == nil {
		return nil
	}
	return errors.Join(b.reader.Close(), b.m.Close())
}

func (s Slots) makeBuffer(size uint32) (*buffer, error) {
	m, err := s.Make(size)
	if err != nil {
		return nil, err
	}
	reader, err := ringbuf.NewReader(m)
	if err != nil {
		return nil, errors.Join(fmt.Errorf("open a ring buffer: %w", err), m.Close())
	}
	return &buffer{m, reader}, nil
}

// NewRing waits for the kernel. The size is a power of two.
func NewRing(slots Slots, index, size uint32) (*Ring, error) {
	b, err := slots.makeBuffer(size)
	if err != nil {
		return nil, err
	}
	if err := slots.Outer.Put(index, b.m); err != nil {
		return nil, errors.Join(fmt.Errorf("install a ring buffer: %w", err), b.close())
	}
	return &Ring{slots: slots, index: index, current: b}, nil
}

// Resize waits for the kernel. It does nothing while the reader is still on an earlier buffer.
func (r *Ring) Resize(size uint32) error {
	current, next := r.buffers()
	if next != nil || current.m.MaxEntries() == size {
		return nil
	}
	next, err := r.slots.makeBuffer(size)
	if err != nil {
		return err
	}
	r.mu.Lock()
	r.next = next
	r.mu.Unlock()
	r.Interrupt()

	err = r.slots.Outer.Put(r.index, next.m)
	r.mu.Lock()
	defer r.mu.Unlock()
	if err != nil { // the reader is to give up the new one in place of the old
		r.current, r.next = r.next, r.current
	}
	r.swapped = true
	return err
}

func (r *Ring) buffers() (current, next *buffer) {
	r.mu.Lock()
	defer r.mu.Unlock()
	return r.current, r.next
}

// Crowded reports whether the ring has been an eighth full since the last call.
func (r *Ring) Crowded() bool { return r.crowded.Swap(false) }

// Waiting returns the octets that have not been read.
func (r *Ring) Waiting() int {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.next != nil {
		return r.current.reader.AvailableBytes() + r.next.reader.AvailableBytes()
	}
	return r.current.reader.AvailableBytes()
}

// Read returns the next record, which is valid until the next call. It returns none at the
// deadline, unless that is zero, and may do so earlier.
func (r *Ring) Read(deadline time.Time) ([]byte, error) {
	from, next := r.buffers()
	if next != nil && from.reader.AvailableBytes() == 0 {
		// Nothing can wait for two buffers at once, and this does not last.
		r.retire()
		from = next
		deadline = time.Now().Add(time.Millisecond)
	}
	if from.reader.AvailableBytes() > from.reader.BufferSize()/8 {
		r.crowded.Store(true)
	}
	from.reader.SetDeadline(deadline)
	err := from.reader.ReadInto(&r.record)
	if errors.Is(err, os.ErrDeadlineExceeded) || errors.Is(err, ringbuf.ErrFlushed) {
		return nil, nil
	}
	if err != nil {
		return nil, fmt.Errorf("read a ring buffer: %w", err)
	}
	return r.record.RawSample, nil
}

// retire moves on to the next buffer, if the current one is done with.
func (r *Ring) retire() {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.swapped && r.current.reader.AvailableBytes() == 0 {
		go r.current.close() // unmapping takes a while
		r.current, r.next, r.swapped = r.next, nil, false
	}
}

// Interrupt ends the present or the next wait of [Ring.Read]. Any goroutine may call it.
func (r *Ring) Interrupt() {
	r.mu.Lock()
	defer r.mu.Unlock()
	_ = r.current.reader.Flush() // it fails only once it is closed
	if r.next != nil {
		_ = r.next.reader.Flush()
	}
}

// Close follows the last read.
func (r *Ring) Close() error { return errors.Join(r.current.close(), r.next.close()) }
