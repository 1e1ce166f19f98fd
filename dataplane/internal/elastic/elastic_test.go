package elastic

import (
	"encoding/binary"
	"errors"
	"os"
	"testing"
	"time"

	"github.com/cilium/ebpf"
	"github.com/cilium/ebpf/asm"
	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/internal/testkit"
)

func newMap(t *testing.T, spec *ebpf.MapSpec) *ebpf.Map {
	t.Helper()
	if os.Geteuid() != 0 {
		testkit.Lacking(t, "root")
	}
	m, err := ebpf.NewMap(spec)
	testkit.Must(t, err)
	t.Cleanup(func() { _ = m.Close() })
	return m
}

func newSlots(t *testing.T, count uint32, inner *ebpf.MapSpec) Slots {
	t.Helper()
	return Slots{Outer: newMap(t, &ebpf.MapSpec{Type: ebpf.ArrayOfMaps, KeySize: 4, ValueSize: 4, MaxEntries: count, InnerMap: inner}), Inner: inner}
}

// filled counts the slots that the programs would find a map in, once the changes have been made.
func filled(slots ...*Slot) (count int) {
	for _, s := range slots {
		_, _ = s.latest.wait()
		var id ebpf.MapID
		if s.slots.Outer.Lookup(s.index, &id) == nil {
			count++
		}
	}
	return count
}

func TestAHashSpillsOverAndComesBack(t *testing.T) {
	spec := &ebpf.MapSpec{Type: ebpf.Hash, KeySize: 4, ValueSize: 4, MaxEntries: 8, Flags: unix.BPF_F_NO_PREALLOC}
	h := NewHash[uint32, uint32](newMap(t, spec), newSlots(t, 1, spec), 32)
	defer h.Close()
	var keys []uint32
	for key := range uint32(41) {
		keys = append(keys, key)
	}
	for range 2 {
		testkit.Must(t, h.Put(0, 99))
		if filled(h.slot) != 0 {
			t.Fatal("one entry has a large table")
		}
		if failed, err := h.PutAll(keys, keys); err == nil || len(failed) != 1 || failed[0] != 40 {
			t.Fatalf("it refused %v, with %v", failed, err)
		}
		for _, key := range keys[:40] {
			if value, err := h.Lookup(key); value != key || err != nil {
				t.Fatalf("%d has %d, %v", key, value, err)
			}
			h.Trim()
			if filled(h.slot) != 1 {
				t.Fatalf("the large table went before %d", key)
			}
			testkit.Must(t, h.Delete(key))
		}
		h.Trim()
		if _, err := h.Lookup(39); !errors.Is(err, ebpf.ErrKeyNotExist) {
			t.Fatal(err)
		}
	}
}

func TestPagesComeAndGo(t *testing.T) {
	const pageLen = 512
	p := NewPages[uint64](newSlots(t, 3, &ebpf.MapSpec{Type: ebpf.Array, KeySize: 4, ValueSize: 8, MaxEntries: pageLen, Flags: unix.BPF_F_MMAPABLE}))
	defer p.Close()
	for range 2 {
		for range p.Limit() {
			number, err := p.Take()
			testkit.Must(t, err)
			if *p.At(number) != 0 {
				t.Fatalf("%d is in use, or not clean", number)
			}
			*p.At(number) = 1
		}
		if _, err := p.Take(); !errors.Is(err, ErrFull) || filled(p.slots...) != 3 {
			t.Fatalf("with %d pages: %v", filled(p.slots...), err)
		}
		for number := range p.Limit() - 1 {
			p.Give(number)
		}
		p.Trim()
		if *p.At(p.Limit() - 1) != 1 {
			t.Fatal("the last entry is gone")
		}
		p.Give(p.Limit() - 1)
		p.Trim()
		if filled(p.slots...) != 1 {
			t.Fatalf("%d pages are left", filled(p.slots...))
		}
	}
}

// writer returns a program that puts its packet's mark in the ring.
func writer(t *testing.T, slots Slots) *ebpf.Program {
	t.Helper()
	const mark = 8 // in struct __sk_buff
	program, err := ebpf.NewProgram(&ebpf.ProgramSpec{Type: ebpf.SchedCLS, Instructions: asm.Instructions{
		asm.LoadMem(asm.R2, asm.R1, mark, asm.Word), asm.StoreMem(asm.RFP, -8, asm.R2, asm.Word), asm.StoreImm(asm.RFP, -4, 0, asm.Word),
		asm.LoadMapPtr(asm.R1, slots.Outer.FD()), asm.Mov.Reg(asm.R2, asm.RFP), asm.Add.Imm(asm.R2, -4), asm.FnMapLookupElem.Call(),
		asm.JEq.Imm(asm.R0, 0, "end"),
		asm.Mov.Reg(asm.R1, asm.R0), asm.Mov.Reg(asm.R2, asm.RFP), asm.Add.Imm(asm.R2, -8), asm.Mov.Imm(asm.R3, 4), asm.Mov.Imm(asm.R4, 0),
		asm.FnRingbufOutput.Call(),
		asm.Return().WithSymbol("end"),
	}})
	testkit.Must(t, err)
	t.Cleanup(func() { _ = program.Close() })
	return program
}

func TestARingIsResizedWithNothingLostOrReordered(t *testing.T) {
	const size, batch = 1 << 16, 1000
	slots := newSlots(t, 1, &ebpf.MapSpec{Type: ebpf.RingBuf, MaxEntries: size})
	ring, err := NewRing(slots, 0, size)
	testkit.Must(t, err)
	defer ring.Close()
	program, resized := writer(t, slots), make(chan error, 1)
	var written, read uint32
	for _, next := range []uint32{4 * size, size} {
		go func() { resized <- ring.Resize(next) }()
		for current, coming := ring.buffers(); current.m.MaxEntries() != next || coming != nil; current, coming = ring.buffers() {
			for range batch {
				_, err := program.Run(&ebpf.RunOptions{Data: make([]byte, 16), Context: [3]uint32{2: written}})
				testkit.Must(t, err)
				written++
			}
			for ring.Waiting() > 0 {
				record, err := ring.Read(time.Time{})
				testkit.Must(t, err)
				if record != nil && binary.NativeEndian.Uint32(record) != read {
					t.Fatalf("got %d, want %d", binary.NativeEndian.Uint32(record), read)
				}
				read += uint32(len(record) / 4)
			}
		}
		testkit.Must(t, <-resized)
	}
	if read != written || !ring.Crowded() {
		t.Errorf("read %d of %d", read, written)
	}
}

func TestTablesAreMadeAheadForWhatIsExpected(t *testing.T) {
	spec := &ebpf.MapSpec{Type: ebpf.Hash, KeySize: 4, ValueSize: 4, MaxEntries: 8, Flags: unix.BPF_F_NO_PREALLOC}
	h := NewHash[uint32, uint32](newMap(t, spec), newSlots(t, 1, spec), 32)
	defer h.Close()
	p := NewPages[uint64](newSlots(t, 3, &ebpf.MapSpec{Type: ebpf.Array, KeySize: 4, ValueSize: 8, MaxEntries: 512, Flags: unix.BPF_F_MMAPABLE}))
	defer p.Close()
	for _, c := range []struct{ entries, large, pages int }{{-1000, 0, 0}, {8, 0, 1}, {512, 1, 1}, {513, 1, 2}, {1 << 20, 1, 3}} {
		h.Expect(c.entries)
		p.Expect(c.entries)
		if large, pages := filled(h.slot), filled(p.slots...); large != c.large || pages != c.pages {
			t.Errorf("for %d entries there are %d large tables and %d pages", c.entries, large, pages)
		}
	}
}
