package sim

import (
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
)

// A boundary is the model of one in the eBPF programs.
type boundary struct {
	forwarding.Boundary

	stopped forwarding.StoppedPackets
}

type boundaries map[string]*boundary

func (bs boundaries) apply(changes []engine.Change[string, forwarding.Boundary]) {
	for _, c := range changes {
		switch {
		case c.State == nil:
			delete(bs, c.Key)
		case bs[c.Key] == nil:
			bs[c.Key] = &boundary{Boundary: *c.State}
		default:
			bs[c.Key].Boundary = *c.State
		}
	}
}

// letIn counts a packet that it does not let in.
func (bs boundaries) letIn(in string, packet dataPacket) bool {
	b := bs[in]
	if b == nil || !b.Stops(packet.channel, forwarding.Inbound) {
		return true
	}
	b.stopped.In++
	return false
}

// isAnotherRouters holds for a packet that is on a link which is not the route's way in.
// Asserts and standbys must know of it, although it may not come in.
func (d *Dataplane) isAnotherRouters(in string, packet dataPacket) bool {
	e := d.Entries[packet.channel]
	return e != nil && in != e.Incoming && in != e.Second.Interface
}

// letOut takes a packet that is already one hop older.
func (bs boundaries) letOut(out string, packet dataPacket) bool {
	switch b := bs[out]; {
	case b == nil:
		return true
	case b.Stops(packet.channel, forwarding.Outbound):
		b.stopped.Out++
	case b.StopsTTL(packet.ttl + 1):
		b.stopped.BelowThreshold++
	default:
		return true
	}
	return false
}

// Stopped returns what the boundary of a link has counted.
func (d *Dataplane) Stopped(link string) forwarding.StoppedPackets {
	if b := d.boundaries[link]; b != nil {
		return b.stopped
	}
	return forwarding.StoppedPackets{}
}
