package socket

import (
	"context"
	"net/netip"
	"os"
	"runtime"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/inet"
)

// isolate moves the test's thread, which ends with the test, to a new network namespace. It
// returns the index of a link there that has an address.
func isolate(t *testing.T, addr netip.Addr) int {
	t.Helper()
	if os.Geteuid() != 0 {
		testkit.Lacking(t, "root")
	}
	runtime.LockOSThread()
	testkit.Must(t, unix.Unshare(unix.CLONE_NEWNET))
	veth := &netlink.Veth{LinkAttrs: netlink.LinkAttrs{Name: "near"}, PeerName: "far"}
	testkit.Must(t, netlink.LinkAdd(veth))
	for _, name := range []string{"lo", "far", "near"} {
		testkit.Must(t, netlink.LinkSetUp(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: name}}))
	}
	own, err := netlink.ParseAddr(netip.PrefixFrom(addr, 24).String())
	testkit.Must(t, err)
	own.Flags = unix.IFA_F_NODAD
	testkit.Must(t, netlink.AddrAdd(veth, own))
	return veth.Index
}

func TestTheKernelKeepsMulticastFromAUnicastSocket(t *testing.T) {
	for own, allHosts := range map[string]string{"192.0.2.1": "224.0.0.1", "2001:db8::1": "ff02::1"} {
		t.Run(own, func(t *testing.T) {
			own, allHosts := netip.MustParseAddr(own), netip.MustParseAddr(allHosts)
			index := isolate(t, own)
			u, err := NewUnicast(0)
			testkit.Must(t, err)
			defer u.Close()
			sender, err := NewSender()
			testkit.Must(t, err)
			defer sender.Close()

			ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
			defer cancel()
			arrived := make(chan netip.Addr, 1)
			go func() {
				defer close(arrived)
				_ = u.sockets.read(ctx, func(m Message) {
					_, to := m.Arrival()
					arrived <- to
					cancel()
				})
			}()
			// IPv6 is ready a moment after its link, so both go again until one arrives.
			for tick := time.Tick(10 * time.Millisecond); ; {
				d := inet.Datagram{Src: own, Dst: allHosts, Protocol: inet.PIM, TTL: 1, Payload: make([]byte, 8)}
				if sender.Send(index, allHosts, d.Marshal()) == nil {
					d.Dst = own
					_ = u.Send(d)
				}
				select {
				case to := <-arrived:
					if to != own {
						t.Errorf("the first packet was for %v", to)
					}
					return
				case <-tick:
				}
			}
		})
	}
}
