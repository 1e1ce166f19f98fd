package wire_test

import (
	"encoding/hex"
	"fmt"
	"log"

	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// A Join/Prune message, from its IP header on.
func ExampleDecode() {
	packet, _ := hex.DecodeString("45c00036000000000167ce920a000002e000000d" +
		"23001fe601000a000001000100d201000020e80101010001000001000420c0000201")
	d, err := inet.Parse(packet)
	if err != nil {
		log.Fatal(err)
	}
	m, err := wire.Decode(d)
	if err != nil {
		log.Fatal(err)
	}

	if m, isJoinPrune := m.(wire.JoinPrune); isJoinPrune {
		for _, set := range m.Groups {
			for _, source := range set.Joins {
				channel := inet.Channel{Source: source.Addr, Group: set.Group.Addr()}
				fmt.Println(d.Src, "joins", channel, "at", m.Upstream, "for", m.HoldTime)
			}
		}
	}
	// Output: 10.0.0.2 joins (192.0.2.1,232.1.1.1) at 10.0.0.1 for 3m30s
}
