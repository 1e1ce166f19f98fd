package wire_test

import (
	"fmt"
	"net/netip"

	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/msdp/wire"
)

func Example() {
	c := inet.Channel{Source: netip.MustParseAddr("198.51.100.7"), Group: netip.MustParseAddr("239.1.1.1")}
	stream := wire.SourceActive{RP: netip.MustParseAddr("192.0.2.1"), Channels: []inet.Channel{c}}.Append(nil)

	m, length, _ := wire.Decode(stream)
	fmt.Println(length, m)
	// Output: 20 {192.0.2.1 [(198.51.100.7,239.1.1.1)] []}
}
