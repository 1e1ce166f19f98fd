package rp

import (
	"fmt"
	"net/netip"
	"testing"

	"github.com/coppice-net/coppice/protocols/inet"
)

var addr, prefix = netip.MustParseAddr, netip.MustParsePrefix

// The values are those that Cisco's and Juniper's routers show.
func TestHash(t *testing.T) {
	for rp, want := range map[string]uint32{"12.0.0.2": 1936241496, "12.0.0.8": 1638507286} {
		if got := (Mapping{RP: netip.MustParseAddr(rp)}).hash(netip.MustParseAddr("239.239.2.1")); got != want {
			t.Errorf("%s: got %d, want %d", rp, got, want)
		}
	}
}

func TestRPOfAGroup(t *testing.T) {
	var s Set
	s.Configure(Config{Embedded: true, SSM: inet.SSMRanges(inet.IPv6)})
	s.Learn([]Mapping{
		{Groups: prefix("ff00::/8"), RP: addr("fd00::1"), Static: true},
		{Groups: prefix("ff05::/16"), RP: addr("fd00::9"), Static: true},
		{Groups: prefix("ff05::/16"), RP: addr("fd00::2"), Priority: 10},
		{Groups: prefix("ff05::/16"), RP: addr("fd00::3"), Priority: 20},
		{Groups: prefix("ff05:1::/32"), RP: addr("fd00::4"), Static: true},
	})
	for group, want := range map[string]string{
		"ff0e::1":                        "fd00::1",
		"ff05::1":                        "fd00::2", // the BSR's before a static one, and then by priority
		"ff05:1::1":                      "fd00::4", // the longest match before either
		"ff3e::1":                        "invalid IP",
		"ff7e:540:2001:db8:beef:feed::1": "2001:db8:beef:feed::5",
		"ff7e:120:2001:db8:dead::1":      "2001:db8::1",
		"ff7e:141:2001:db8::1":           "fd00::1", // too long a prefix to be embedded
		"ff7e:110:fe80::1":               "fd00::1", // not a global RP
	} {
		if got := s.Of(addr(group)).String(); got != want {
			t.Errorf("%s: got %s, want %s", group, got, want)
		}
	}
}

func TestAnEditNamesOnlyTheGroupsThatItAffects(t *testing.T) {
	var s Set
	expect := func(affected []netip.Prefix, want string) {
		t.Helper()
		if got := fmt.Sprint(affected); got != want {
			t.Errorf("got %s, want %s", got, want)
		}
	}
	first := Static{Addr: addr("192.0.2.1"), Groups: []netip.Prefix{prefix("239.1.0.0/16")}}
	second := Static{Addr: addr("192.0.2.2"), Groups: []netip.Prefix{prefix("239.2.0.0/16")}}
	expect(s.Configure(Config{Static: []Static{first}}), "[239.1.0.0/16]")
	expect(s.Configure(Config{Static: []Static{first, second}}), "[239.2.0.0/16]")
	expect(s.Learn([]Mapping{{Groups: prefix("239.3.0.0/16"), RP: addr("192.0.2.3")}}), "[239.3.0.0/16]")
	expect(s.SetAddresses(map[netip.Addr]bool{addr("10.0.0.1"): true}), "[]")
	expect(s.SetAddresses(map[netip.Addr]bool{second.Addr: true}), "[239.2.0.0/16]")

	second.Anycast = []netip.Addr{addr("10.0.0.1"), addr("10.0.0.2")}
	expect(s.Configure(Config{Static: []Static{first, second}}), "[239.2.0.0/16 239.2.0.0/16]")
	expect(s.SetAddresses(map[netip.Addr]bool{second.Addr: true, addr("10.0.0.1"): true}), "[239.2.0.0/16]")
	if self, peers := s.Anycast(second.Addr); fmt.Sprint(self, peers) != "10.0.0.1 [10.0.0.2]" {
		t.Errorf("we are %v, and our peers %v", self, peers)
	}
}
