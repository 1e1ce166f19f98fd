package socket

import (
	"net/netip"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/inet"
	pimwire "github.com/coppice-net/coppice/protocols/pim/wire"
)

func TestThisMachineGetsACopyOfAllButPIM(t *testing.T) {
	for _, own := range []netip.Addr{netip.MustParseAddr("192.0.2.1"), netip.MustParseAddr("2001:db8::1")} {
		t.Run(own.String(), func(t *testing.T) {
			f, index := inet.FamilyOf(own), isolate(t, own)
			routers, other := pimwire.AllRouters(f), pimwire.AllRouters(f).Next()
			listener := listen(t, f, index, routers, other)
			sender, err := NewSender()
			testkit.Must(t, err)
			defer sender.Close()

			buffer := make([]byte, 64)
			for n, to := range []netip.Addr{routers, other, routers, other} {
				d := inet.Datagram{Src: own, Dst: to, Protocol: inet.PIM, TTL: 1, Payload: []byte{byte(n)}}
				for began := time.Now(); sender.Send(index, to, d.Marshal()) != nil && time.Since(began) < time.Minute; {
					time.Sleep(time.Millisecond) // IPv6 is ready a moment after its link
				}
				if to == routers {
					continue
				}
				length, _, err := unix.Recvfrom(listener, buffer, 0)
				testkit.Must(t, err)
				if got := int(buffer[length-1]); got != n {
					t.Fatalf("packet %d came, want %d", got, n)
				}
			}
		})
	}
}

// listen returns a raw socket for PIM that has joined some groups.
func listen(t *testing.T, f inet.Family, index int, groups ...netip.Addr) int {
	t.Helper()
	fd, err := unix.Socket([...]int{unix.AF_INET, unix.AF_INET6}[f], unix.SOCK_RAW|unix.SOCK_CLOEXEC, unix.IPPROTO_PIM)
	testkit.Must(t, err)
	t.Cleanup(func() { _ = unix.Close(fd) })
	testkit.Must(t, unix.SetsockoptTimeval(fd, unix.SOL_SOCKET, unix.SO_RCVTIMEO, &unix.Timeval{Sec: 10}))
	for _, group := range groups {
		if f == inet.IPv4 {
			err = unix.SetsockoptIPMreqn(fd, unix.IPPROTO_IP, unix.IP_ADD_MEMBERSHIP, &unix.IPMreqn{Multiaddr: group.As4(), Ifindex: int32(index)})
		} else {
			err = unix.SetsockoptIPv6Mreq(fd, unix.IPPROTO_IPV6, unix.IPV6_JOIN_GROUP, &unix.IPv6Mreq{Multiaddr: group.As16(), Interface: uint32(index)})
		}
		testkit.Must(t, err)
	}
	return fd
}
