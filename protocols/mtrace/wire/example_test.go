package wire_test

import (
	"fmt"
	"net/netip"

	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/mtrace/wire"
)

func Example() {
	payload := wire.Encode(wire.Message{Type: wire.Query, Header: wire.Header{
		Hops: 255, Source: wire.Any(inet.IPv4), Group: netip.MustParseAddr("239.1.1.1"), Client: netip.MustParseAddrPort("10.0.3.2:50000"),
	}})
	m, err := wire.Decode(inet.IPv4, payload)
	fmt.Println(len(payload), m.Channel(), err)
	// Output: 20 (*,239.1.1.1) <nil>
}
