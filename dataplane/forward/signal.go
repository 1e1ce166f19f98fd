package forward

import (
	"context"
	"encoding/binary"
	"slices"
	"time"

	"github.com/coppice-net/coppice/dataplane/internal/elastic"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
)

// Kind says why the programs sent a [Signal].
type Kind uint8

// The kinds of signal. [Signal.StandbyEvent] knows some more.
const (
	// NewFlow is a packet from a source with no route.
	NewFlow = Kind(bpfKindNEW_FLOW)
	// WrongInterface tells of a packet that arrived on an outgoing interface.
	WrongInterface = Kind(bpfKindWRONG_INTERFACE)
	// Arrival tells of a packet that a route was asked to report.
	Arrival = Kind(bpfKindARRIVAL)
	// ToRegister is a packet for the RP.
	ToRegister = Kind(bpfKindTO_REGISTER)
	// LocalReport is an IGMP or MLD packet that this machine sent.
	LocalReport = Kind(bpfKindLOCAL_REPORT)
	// HeldReport is one that the programs kept off the link, for the option HoldReports.
	HeldReport = Kind(bpfKindHELD_REPORT)
	// Loop tells of a packet of a bidirectional group that came round again, and was dropped.
	Loop = Kind(bpfKindLOOP)

	oversize     = Kind(bpfKindOVERSIZE)
	partlyMerged = Kind(bpfKindPARTLY_MERGED)
)

// maxSegments is how many segments of a packet the programs can tell apart.
const maxSegments = 64 * uint32(len(bpfSegmentSet{}.Bits))

// A Signal is a packet that needs the daemon.
type Signal struct {
	Kind      Kind
	VRF       string // empty for the default instance
	Interface string
	Channel   inet.Channel
	Packet    []byte // from the IP header on; empty for WrongInterface, Arrival and Loop

	segment  int
	repeats  bpfSegmentSet // those that the merge has dropped
	sent     int           // how far its datagram has been forwarded
	outbound bool
	ifindex  uint32 // of the interface that the programs saw it on
}

func (f *Forwarder) readRing(ctx context.Context, ring *elastic.Ring, handle func(Signal)) error {
	defer context.AfterFunc(ctx, ring.Interrupt)()
	for ctx.Err() == nil {
		record, err := ring.Read(time.Time{})
		if err != nil {
			return err
		}
		if s, ok := f.decodeSignal(record); ok {
			handle(s)
		}
	}
	return nil
}

func (f *Forwarder) decodeSignal(b []byte) (Signal, bool) {
	var head bpfSignal
	n, err := binary.Decode(b, binary.NativeEndian, &head)
	f.mu.Lock()
	defer f.mu.Unlock()
	p := f.ports.byIndex[head.Ifindex]
	if err != nil || p == nil || p.in == nil || int(head.Length) > len(b)-n {
		return Signal{}, false
	}
	s := Signal{
		Kind: Kind(head.Kind), VRF: p.in.vrf, Interface: p.name, Channel: head.Channel.channel(),
		Packet: slices.Clone(b[n:][:head.Length]), segment: int(head.Segment), repeats: head.Repeats,
		sent: int(head.Sent), outbound: head.Outbound != 0, ifindex: head.Ifindex,
	}
	if head.Translated == 0 {
		return s, true
	}
	inner := f.instances.byNumber[head.Channel.Instance]
	if inner == nil {
		return Signal{}, false
	}
	s.VRF, s.Interface = inner.vrf, engine.Translator
	return s, true
}

// Packets returns the signal's packet as it would be on a wire. That is several if offloads
// have joined them, or have yet to cut them. It leaves out what a merge has dropped.
func (s Signal) Packets() []inet.Transit {
	packets, _ := inet.ParseTransit(s.Packet, s.segment) // a broken one stands for none
	firsts := packets[:0]
	for n, packet := range packets {
		repeated := uint32(n) < maxSegments && s.repeats.Bits[n/64]>>(n%64)&1 != 0
		if rest, some := packet.From(s.sent); some && !repeated {
			firsts = append(firsts, rest)
		}
	}
	return firsts
}
