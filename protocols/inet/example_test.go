package inet_test

import (
	"fmt"
	"net/netip"

	"github.com/coppice-net/coppice/protocols/inet"
)

// A channel is in the source-specific range unless an earlier range takes it out.
func ExampleRanges() {
	exception := inet.Range{Prefix: netip.MustParsePrefix("232.9.0.0/16"), Except: true}
	ssm := append(inet.Ranges{exception}, inet.SSMRanges(inet.IPv4)...)
	for _, group := range []string{"232.1.1.1", "232.9.1.1", "239.1.1.1"} {
		c := inet.Channel{Source: netip.MustParseAddr("192.0.2.1"), Group: netip.MustParseAddr(group)}
		fmt.Println(c, ssm.Contains(c.Group))
	}
	// Output:
	// (192.0.2.1,232.1.1.1) true
	// (192.0.2.1,232.9.1.1) false
	// (192.0.2.1,239.1.1.1) false
}
