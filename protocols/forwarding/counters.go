package forwarding

import (
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
)

// A Drop is a reason why a route's packet, or one copy of it, went no further.
type Drop uint8

// The reasons. Those from TooBig on concern single copies.
const (
	// WrongInterface is a failed RPF check.
	WrongInterface Drop = iota
	// Looped is a packet of a bidirectional group that has come round again.
	Looped
	// TTLExpired came with a TTL or hop limit of one.
	TTLExpired
	// TooBig exceeded an MTU, and was not fragmented.
	TooBig
	// Policed exceeded a reservation's limit.
	Policed
	// SendFailed was refused by the interface or by its queue.
	SendFailed
	// AtBoundary was stopped by an interface's boundary. Only [PortCounters] have it.
	AtBoundary
)

func (d Drop) String() string {
	return [...]string{"wrong-interface", "looped", "ttl-expired", "too-big", "policed", "send-failed", "boundary"}[d]
}

// Drops counts by [Drop]. It has room for reasons to come.
type Drops [8]uint64

// RouteCounters are what a dataplane has counted for an entry.
type RouteCounters struct {
	// Traffic is what the entry has accepted. A merge counts each packet once.
	inet.Traffic

	LastPacket engine.Instant // zero before the first
	Drops      Drops
}

// PortCounters are what a dataplane has counted for an entry on one interface.
type PortCounters struct {
	inet.Traffic

	LastPacket engine.Instant // zero before the first
	// Dropped counts the copies that did not go out, and wraps round. LastDrop is the reason for the latest.
	Dropped  uint32
	LastDrop Drop
}

// Occupancy is how full a table is. A limit of zero is none.
type Occupancy struct {
	Table       string
	Used, Limit int
}
