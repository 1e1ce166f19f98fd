package rtnl

import (
	"encoding/binary"
	"fmt"
	"net/netip"
	"testing"
)

func TestMembershipsAreReadByInterface(t *testing.T) {
	word := func(group string) string {
		return fmt.Sprintf("\t\t\t\t%08X     1 0:00000000\t\t0\n", binary.NativeEndian.Uint32(netip.MustParseAddr(group).AsSlice()))
	}
	groups := map[int][]netip.Addr{}
	addIGMPGroups(groups, "Idx\tDevice    : Count Querier\tGroup    Users Timer\tReporter\n"+
		"1\tlo        :     1      V3\n"+word("224.0.0.1")+
		"12\ta-very-long-one:     2      V2\n"+word("232.1.2.3")+word("224.0.0.1")+"\n")
	addMLDGroups(groups, "12   a-very-long-one ff3e0000000000000000000080000001     1 00000004 0\n7 eth0 nonsense\n\n")
	if got, want := fmt.Sprint(groups), "map[1:[224.0.0.1] 12:[232.1.2.3 224.0.0.1 ff3e::8000:1]]"; got != want {
		t.Errorf("got %s, want %s", got, want)
	}
}
