// Package announce builds the messages by which a machine that has moved to another switch
// makes itself known there.
//
// Its addresses are announced by frames that go out (frames.go). Its memberships are held by
// the kernel, by Coppice's own engines, and by any containers and guests behind the interface.
// Linux offers no call that has them reported again, but all of these answer a general query.
// So one is handed in, as if it had come from the link (query.go). It never goes on the wire.
package announce

import (
	"bytes"
	"net/netip"
	"time"

	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

// queriers are the query's sources, which win no election. RFC 4541 §2.1.1 has 0.0.0.0 for a
// query that is not a router's. MLD needs a link-local address, and the lowest one wins.
var queriers = [inet.Families]netip.Addr{netip.IPv4Unspecified(), netip.MustParseAddr("fe80::ffff:ffff:ffff:ffff")}

// Query returns a general query that allows no time for the answer. It is of the latest version,
// which leaves a host's compatibility mode alone, and has the default robustness and interval.
func Query(f inet.Family) inet.Datagram {
	return wire.Encode(queriers[f], wire.Query{Version: wire.V3, Group: f.Zero(), Robustness: 2, Interval: 125 * time.Second})
}

// IsQuery reports whether a packet is that of [Query].
func IsQuery(d inet.Datagram) bool {
	if d.Src != queriers[d.Family()] {
		return false
	}
	query := Query(d.Family())
	return d.Protocol == query.Protocol && bytes.Equal(d.Payload, query.Payload)
}
