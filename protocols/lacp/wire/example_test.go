package wire_test

import (
	"fmt"

	"github.com/coppice-net/coppice/protocols/lacp/wire"
	"github.com/coppice-net/coppice/protocols/lag"
)

func ExampleDecode() {
	actor := wire.Info{System: lag.System{MAC: lag.MAC{2, 0, 0, 0, 0, 1}}, Key: 9, State: wire.Active | wire.InSync}
	payload := wire.PDU{Version: 1, Actor: actor}.Encode()

	m, err := wire.Decode(payload)
	if pdu, isPDU := m.(wire.PDU); isPDU {
		fmt.Println(pdu.Actor.System.MAC, pdu.Actor.Key, pdu.Actor.State.Has(wire.InSync), err)
	}
	_, err = wire.Decode(payload[:20])
	fmt.Println(err)
	// Output:
	// 02:00:00:00:00:01 9 true <nil>
	// malformed or truncated
}
