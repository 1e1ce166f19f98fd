package wire_test

import (
	"encoding/hex"
	"fmt"

	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

// An IGMPv3 general query, from its IP header on.
func ExampleAccept() {
	packet, _ := hex.DecodeString("46c000240000000001023a120a000001e000000194040000" + "1164ec1e00000000027d0000")
	d, err := inet.Parse(packet)
	if err != nil {
		fmt.Println(err)
		return
	}
	m, err := wire.Accept(d, true)
	if q, isQuery := m.(wire.Query); isQuery {
		fmt.Println("version", q.Version, "from", d.Src, "answer within", q.MaxResponse, "next in", q.Interval, err)
	}
	// Output: version 3 from 10.0.0.1 answer within 10s next in 2m5s <nil>
}
