package wire_test

import (
	"fmt"
	"net/netip"
	"time"

	"github.com/coppice-net/coppice/protocols/autorp/wire"
)

func Example() {
	rp := netip.MustParseAddr("192.0.2.1")
	d := wire.Encode(rp, 16, wire.Message{Type: wire.Announcement, HoldTime: 181 * time.Second, RPs: []wire.RP{
		{Addr: rp, Version: wire.PIMv2, Ranges: []wire.Range{{Groups: netip.MustParsePrefix("239.0.0.0/8")}}},
	}})
	fmt.Printf("to %v: % x\n", d.Dst, d.Payload[8:])
	// Output: to 224.0.1.39: 11 01 00 b5 00 00 00 00 c0 00 02 01 02 01 00 08 ef 00 00 00
}
