package pim_test

import (
	"testing"

	"github.com/coppice-net/coppice/protocols/pim/wire"
)

func TestTheCountsOfAJoinComeWithTheNextFlush(t *testing.T) {
	b := newTestbed(t, sparse)
	receiveJoin := func() { b.Receive(b.now, "down", wire.Encode(router(3), join(2, starG))) }
	receiveJoin()
	if out := b.Flush(); len(out.Entries) == 0 || len(out.Packets) != 1 || len(out.Interfaces) > 0 || b.Deadline() > b.now {
		t.Fatalf("the first flush has %+v, and the next is due at %v", out, b.Deadline())
	}
	receiveJoin() // which must not put them off again
	var sent, received uint64
	for _, c := range b.Flush().Interfaces {
		sent += c.State.Sent.JoinPrunes
		received += c.State.Received.JoinPrunes
	}
	if sent != 1 || received != 2 || b.Deadline() <= b.now {
		t.Errorf("it counts %d sent and %d received, and the next flush is due at %v", sent, received, b.Deadline())
	}
}

func TestAJoinDoesNotPutOffANewNeighbor(t *testing.T) {
	b := newTestbed(t, sparse)
	b.Receive(b.now, "down", wire.Encode(router(4), wire.Hello{HoldTime: wire.Forever}))
	b.Receive(b.now, "down", wire.Encode(router(4), join(2, starG)))
	if changes := b.Flush().Interfaces; len(changes) != 1 || len(changes[0].State.Neighbors) != 3 {
		t.Errorf("the flush has %+v", changes)
	}
}
