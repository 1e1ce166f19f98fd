package sim

import (
	"maps"
	"time"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
)

// longestLoop is that of bpf/loop.h, of which this is a model.
const longestLoop = 500 * time.Millisecond

type packetID struct {
	channel inet.Channel
	number  int
}

// A sighting is the last time that a packet of a bidirectional group was accepted.
type sighting struct {
	in  string
	ttl uint8
	at  engine.Instant
}

// hasLooped takes note of a packet, unless it has been here before.
func (d *Dataplane) hasLooped(in string, packet dataPacket) bool {
	id, now := packetID{packet.channel, packet.number}, d.now()
	first, seen := d.sightings[id]
	if seen && now.Sub(first.at) < longestLoop && in != first.in && packet.ttl < first.ttl {
		return true
	}
	if now.Sub(d.sightingsSwept) > longestLoop {
		maps.DeleteFunc(d.sightings, func(_ packetID, s sighting) bool { return now.Sub(s.at) >= longestLoop })
		d.sightingsSwept = now
	}
	d.sightings[id] = sighting{in, packet.ttl, now}
	return false
}
