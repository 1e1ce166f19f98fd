package e2e

import (
	"net"
	"net/netip"
	"testing"
	"time"

	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/protocols/inet"
)

// A receiver that counted from before its join would take the join's own gap for loss.
func TestLabsSocketGetsNothingUntilItJoins(t *testing.T) {
	t.Parallel()
	n := start(t, single)
	for _, family := range []inet.Family{inet.IPv4, inet.IPv6} {
		s := n.stream("src", ssm(family))
		var idle *net.UDPConn
		n.must(n.Nodes["tv"].Do(func() (err error) {
			idle, err = traffic.Listen(netip.AddrPortFrom(s.Group, s.Port), n.linkOf("tv"), ampleBuffer)
			return err
		}))
		n.join("tv", s, traffic.Named).flows()
		n.must(idle.SetReadDeadline(time.Now().Add(longestPause)))
		if _, err := idle.Read(make([]byte, 1)); err == nil {
			t.Errorf("an %v socket got another's stream", family)
		}
		n.must(idle.Close())
	}
}
