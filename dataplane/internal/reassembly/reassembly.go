// Package reassembly puts IPv4 datagrams together from their fragments (RFC 791 §3.2), in bounded memory.
package reassembly

import (
	"slices"
	"time"

	"github.com/coppice-net/coppice/protocols/inet"
)

// A datagram's fragments follow each other closely, so few are incomplete at once.
const (
	maxDatagrams = 256
	maxFragments = 128
	maxOctets    = 65535
	lifetime     = time.Second
)

// A Table holds the incomplete datagrams of some flows. Each has a note, which came with its first fragment.
type Table[Flow comparable, Note any] struct {
	datagrams []*datagram[Flow, Note] // oldest first
}

type datagram[Flow comparable, Note any] struct {
	flow           Flow
	identification uint16
	began          time.Duration
	fragments      []inet.Transit // by offset
	octets         int
	note           Note
}

// Add keeps a fragment, and returns its datagram if that is now whole.
func (t *Table[Flow, Note]) Add(now time.Duration, flow Flow, fragment inet.Transit, note Note) (whole inet.Transit, first Note, done bool) {
	for len(t.datagrams) > 0 && now-t.datagrams[0].began > lifetime {
		t.datagrams = t.datagrams[1:]
	}
	d := t.obtain(now, flow, uint16(fragment.Identity()>>16))
	at, repeated := slices.BinarySearchFunc(d.fragments, fragment.Offset(), func(f inet.Transit, offset int) int { return f.Offset() - offset })
	if repeated {
		return whole, first, false
	}
	d.fragments = slices.Insert(d.fragments, at, fragment)
	d.octets += len(fragment.Payload)
	if fragment.Offset() == 0 {
		d.note = note
	}
	whole, done = inet.Reassemble(d.fragments)
	if done || len(d.fragments) == maxFragments || d.octets > maxOctets {
		t.datagrams = slices.DeleteFunc(t.datagrams, func(other *datagram[Flow, Note]) bool { return other == d })
	}
	return whole, d.note, done
}

func (t *Table[Flow, Note]) obtain(now time.Duration, flow Flow, identification uint16) *datagram[Flow, Note] {
	for _, d := range slices.Backward(t.datagrams) {
		if d.flow == flow && d.identification == identification {
			return d
		}
	}
	if len(t.datagrams) == maxDatagrams {
		t.datagrams = t.datagrams[1:]
	}
	d := &datagram[Flow, Note]{flow: flow, identification: identification, began: now}
	t.datagrams = append(t.datagrams, d)
	return d
}
