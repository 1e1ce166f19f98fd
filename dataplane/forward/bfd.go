package forward

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/coppice-net/coppice/dataplane/internal/elastic"
	"github.com/coppice-net/coppice/internal/linux/monotonic"
	"github.com/coppice-net/coppice/protocols/bfd/wire"
)

// BFD is the dataplane's part in BFD, which bpf/bfd.h describes. It belongs to one
// goroutine, and takes none of the forwarder's locks, so that no table update delays it.
// Send the packets with [Forwarder.Send].
type BFD struct {
	forwarder *Forwarder
	ring      *elastic.Ring
	peers     map[BFDPeer]BFDSession
}

// A BFDPeer is a neighbour whose packets are wanted.
type BFDPeer struct {
	Ifindex int
	Addr    netip.Addr
}

// A BFDSession is what the programs know of the session with a peer. The zero value only listens.
type BFDSession struct {
	// Ours says that this process runs the session. The packets that name Answer's
	// discriminator are then kept from other programs.
	Ours       bool
	SourcePort uint16
	// Answer goes to the peer for each of its packets, once this process has sent none for
	// Interval. With no interval it never does.
	Answer   wire.Packet
	Interval time.Duration
}

// A BFDPacket came from a peer, or was sent to one by another program.
type BFDPacket struct {
	Ifindex  int
	Outbound bool
	Data     []byte // from the IP header on, and valid only during the call
}

// BFD may be called once. The programs go on answering after the forwarder is closed, for as
// long as their lease lasts.
func (f *Forwarder) BFD() *BFD {
	return &BFD{forwarder: f, ring: f.tables.rings[bpfRingBFD_PACKETS], peers: map[BFDPeer]BFDSession{}}
}

func (p BFDPeer) key() *bpfPeerKey {
	return &bpfPeerKey{Address: p.Addr.As16(), Ifindex: uint32(p.Ifindex)}
}

// Set adds a peer or changes its session.
func (b *BFD) Set(peer BFDPeer, s BFDSession) error {
	if old, exists := b.peers[peer]; exists && old == s {
		return nil
	}
	value := bpfPeer{SentAt: monotonic.FromNow(0), Interval: uint64(s.Interval), Answer: s.Answer.Encode(), SourcePort: s.SourcePort}
	if s.Ours {
		value.Ours = 1
	}
	if err := b.forwarder.objects.Peers.Put(peer.key(), &value); err != nil {
		return fmt.Errorf("add the BFD peer %v: %w", peer.Addr, err)
	}
	b.peers[peer] = s
	return b.forwarder.objects.HasPeers.Set(true)
}

// Remove does not mind if there is no such peer.
func (b *BFD) Remove(peer BFDPeer) error {
	if _, exists := b.peers[peer]; !exists {
		return nil
	}
	delete(b.peers, peer)
	objects := &b.forwarder.objects
	return errors.Join(objects.Peers.Delete(peer.key()), objects.HasPeers.Set(len(b.peers) > 0))
}

// Read handles the next packet, unless a deadline or [BFD.Interrupt] comes first.
func (b *BFD) Read(deadline time.Time, handle func(BFDPacket)) error {
	record, err := b.ring.Read(deadline)
	if err != nil {
		return err
	}
	var head bpfSignal
	n, err := binary.Decode(record, binary.NativeEndian, &head)
	if err == nil && int(head.Length) <= len(record)-n {
		handle(BFDPacket{Ifindex: int(head.Ifindex), Outbound: head.Outbound != 0, Data: record[n:][:head.Length]})
	}
	return nil
}

// Drain handles at least the packets that have come so far, without waiting. It may use
// up a [BFD.Interrupt].
func (b *BFD) Drain(handle func(BFDPacket)) error {
	// Every record is longer than a signal, so this many reads are enough.
	for left := b.ring.Waiting() / binary.Size(bpfSignal{}); left > 0 && b.ring.Waiting() > 0; left-- {
		if err := b.Read(time.Now(), handle); err != nil {
			return err
		}
	}
	return nil
}

// Interrupt ends the present or the next wait of [BFD.Read]. Any goroutine may call it.
func (b *BFD) Interrupt() { b.ring.Interrupt() }
