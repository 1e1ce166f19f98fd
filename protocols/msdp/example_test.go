package msdp_test

import (
	"fmt"
	"net/netip"

	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/msdp"
)

// One RP tells another of a source. With a single peer neither needs a route, and so no kernel.
func Example() {
	addrs := []netip.Addr{netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("192.0.2.2")}
	var rps [2]*msdp.Engine
	for n := range rps {
		config := msdp.DefaultConfig()
		config.Peers = map[netip.Addr]msdp.PeerConfig{addrs[1-n]: msdp.DefaultPeerConfig(addrs[n])}
		rps[n] = msdp.New(nil)
		rps[n].SetConfig(0, config)
		rps[n].Connected(0, addrs[1-n])
	}

	c := inet.Channel{Source: netip.MustParseAddr("198.51.100.7"), Group: netip.MustParseAddr("239.1.1.1")}
	rps[0].Originate(0, c, addrs[0], nil)
	for _, w := range rps[0].Flush().Writes {
		rps[1].Receive(0, addrs[0], w.Data)
		rps[0].Written(0, w.Peer, len(w.Data))
	}
	for _, entry := range rps[1].Flush().Entries {
		fmt.Println(entry.Key, "from the RP", entry.State.RP)
	}
	// Output: (198.51.100.7,239.1.1.1) from the RP 192.0.2.1
}
