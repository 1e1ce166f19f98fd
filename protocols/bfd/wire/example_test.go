package wire_test

import (
	"fmt"
	"net/netip"

	"github.com/coppice-net/coppice/protocols/bfd/wire"
)

func ExampleDecode() {
	sent := wire.Packet{State: wire.Down, DetectMult: 3, MyDiscriminator: 7}
	d := sent.Datagram(netip.MustParseAddrPort("192.0.2.1:49152"), netip.MustParseAddr("192.0.2.2"))

	p, err := wire.Decode(d)
	fmt.Println(p.State, p.MyDiscriminator, err)
	d.TTL-- // it has crossed a router
	_, err = wire.Decode(d)
	fmt.Println(err != nil)
	// Output:
	// Down 7 <nil>
	// true
}
