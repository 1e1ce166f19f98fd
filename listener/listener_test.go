package listener_test

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/coppice-net/coppice/internal/lab"
	"github.com/coppice-net/coppice/internal/linux/rtnl"
	"github.com/coppice-net/coppice/internal/shared/enrol"
	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/listener"
)

// TestMain runs the tests again in a network namespace of their own. There is no
// daemon there; the end-to-end tests have one.
func TestMain(m *testing.M) {
	const inside = "COPPICE_OWN_NAMESPACE"
	if os.Getenv(inside) != "" {
		lo := rtnl.ByIndex(1)
		check(netlink.LinkSetUp(lo))
		for _, a := range []netip.Addr{studio, camera, advert} {
			check(netlink.AddrAdd(lo, &netlink.Addr{IPNet: rtnl.IPNet(netip.PrefixFrom(a, 32))}))
		}
		m.Run()
		return
	}
	again := exec.CommandContext(context.Background(), os.Args[0], os.Args[1:]...)
	again.Env, again.Stdout, again.Stderr = append(os.Environ(), inside+"=1"), os.Stdout, os.Stderr
	again.SysProcAttr = &syscall.SysProcAttr{Cloneflags: syscall.CLONE_NEWNET}
	if os.Geteuid() != 0 {
		again.SysProcAttr.Cloneflags |= syscall.CLONE_NEWUSER
		again.SysProcAttr.UidMappings = []syscall.SysProcIDMap{{HostID: os.Geteuid(), Size: 1}}
	}
	if err := again.Run(); err != nil {
		fmt.Fprintln(os.Stderr, "the tests in a new network namespace:", err)
		os.Exit(1)
	}
}

func open(t *testing.T) *listener.Listener {
	t.Helper()
	l, err := listener.Open("lo", group)
	testkit.Must(t, err)
	t.Cleanup(func() { _ = l.Close() })
	return l
}

// next returns the sender of the next datagram.
func next(t *testing.T, l *listener.Listener) netip.Addr {
	t.Helper()
	testkit.Must(t, l.SetReadDeadline(time.Now().Add(time.Minute)))
	_, from, err := l.ReadFrom(make([]byte, 1))
	testkit.Must(t, err)
	return from.Addr()
}

func many(count int) (addrs []netip.Addr) {
	for a := netip.MustParseAddr("10.0.0.1"); len(addrs) < count; a = a.Next() {
		addrs = append(addrs, a)
	}
	return addrs
}

func TestEachSocketGetsOnlyItsOwnSources(t *testing.T) {
	named, both, long := open(t), open(t), open(t)
	testkit.Must(t, errors.Join(named.Include(studio), both.Include(advert), both.Exclude(advert, studio), long.Include(append(many(1000), camera)...)))
	for range 2 {
		for _, from := range []netip.Addr{studio, camera, advert} {
			send(from, "x")
		}
	}
	for l, want := range map[*listener.Listener][]netip.Addr{named: {studio, studio}, both: {camera, advert, camera}, long: {camera, camera}} {
		var got []netip.Addr
		for range want {
			got = append(got, next(t, l))
		}
		if !slices.Equal(got, want) {
			t.Errorf("got %v, want %v", got, want)
		}
	}
}

func TestAnotherSocketsSourceDoesNotFillTheBuffer(t *testing.T) {
	quiet, busy := open(t), open(t)
	testkit.Must(t, errors.Join(quiet.Include(studio), busy.Include(camera)))
	for range 400 {
		send(camera, strings.Repeat("x", 60000))
	}
	send(studio, strings.Repeat("x", 60000))
	if next(t, quiet) != studio {
		t.Error("the wrong sender")
	}
}

func TestNothingIsKeptFromBeforeItWasAskedFor(t *testing.T) {
	other := open(t)
	testkit.Must(t, other.Include(studio))
	slowDaemon, err := new(net.ListenConfig).Listen(t.Context(), "unix", enrol.Address)
	testkit.Must(t, err)
	go func() {
		conn, err := slowDaemon.Accept()
		check(err)
		send(studio, "stale")
		_, _, err = other.ReadFrom(nil)
		check(errors.Join(err, slowDaemon.Close(), conn.Close()))
	}()
	l := open(t)
	testkit.Must(t, l.Include(studio, camera))
	send(camera, "x")
	if next(t, l) != camera {
		t.Error("it got a datagram that came during Open")
	}
}

func TestARefusedCallChangesNothing(t *testing.T) {
	l := open(t)
	testkit.Must(t, l.Include(studio))
	for want, err := range map[string]error{
		"raise net.ipv4.igmp_max_msf":          l.Exclude(many(11)...),
		"more than the 1024":                   l.Include(many(1025)...),
		"2001:db8::1 is not the address of an": l.Include(netip.MustParseAddr("2001:db8::1")),
		"invalid IP is not the address":        l.Exclude(netip.Addr{}),
		"7 is not a tree hint":                 l.Hint(7),
		"no Coppice daemon answers":            l.Dual(),
	} {
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
	send(camera, "x")
	send(studio, "x")
	if next(t, l) != studio {
		t.Error("the records have changed")
	}
}

func TestOpenNamesWhatIsWrong(t *testing.T) {
	for _, c := range [][3]string{
		{"eth9", "239.1.1.1:9", `"eth9"`}, {"lo", "224.0.0.5:9", "not a group that can be routed"},
		{"lo", "192.0.2.1:9", "not a group"}, {"lo", "239.1.1.1:0", "the port is missing"},
	} {
		if _, err := listener.Open(c[0], netip.MustParseAddrPort(c[1])); err == nil || !strings.Contains(err.Error(), c[2]) {
			t.Errorf("%v: got %v", c, err)
		}
	}
}

func TestCloseEndsAReadAndLeavesTheGroup(t *testing.T) {
	joined := func() bool {
		groups, err := (&net.Interface{Index: 1, Name: "lo"}).MulticastAddrs()
		testkit.Must(t, err)
		return slices.ContainsFunc(groups, func(a net.Addr) bool { return a.String() == group.Addr().String() })
	}
	l, result := open(t), make(chan error)
	testkit.Must(t, l.Exclude())
	if !joined() {
		t.Fatal("the kernel has not joined")
	}
	go func() {
		_, _, err := l.ReadFrom(nil)
		result <- err
	}()
	testkit.Must(t, l.Close())
	if err := <-result; !errors.Is(err, net.ErrClosed) || !errors.Is(l.Include(studio), net.ErrClosed) || joined() {
		t.Errorf("the read ended with %v, and joined is %v", err, joined())
	}
}

func TestAThreadInAnotherNamespaceJoinsNothing(t *testing.T) {
	l := open(t)
	elsewhere, err := lab.NewNamespace()
	testkit.Must(t, err)
	defer elsewhere.Close()
	if err := elsewhere.Do(func() error { return l.Include(studio) }); err == nil || !strings.Contains(err.Error(), "another network namespace") {
		t.Error("got", err)
	}
}
