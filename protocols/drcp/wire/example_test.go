package wire_test

import (
	"fmt"

	"github.com/coppice-net/coppice/protocols/drcp/wire"
	"github.com/coppice-net/coppice/protocols/lag"
)

func ExampleDecode() {
	payload := wire.PDU{
		Portal: lag.System{MAC: lag.MAC{2, 0, 0, 0, 0, 1}},
		Home:   wire.System{Key: 2<<14 | 9, Gateway: true},
	}.Encode()

	m, _ := wire.Decode(payload)
	if pdu, isPDU := m.(wire.PDU); isPDU {
		fmt.Println("portal", pdu.Portal.MAC, "system", pdu.Home.Number(), "gateway", pdu.Home.Gateway)
	}
	// Output: portal 02:00:00:00:00:01 system 2 gateway true
}
