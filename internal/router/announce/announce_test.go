package announce_test

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"

	"github.com/coppice-net/coppice/internal/router/announce"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

func TestAnotherDecoderReadsTheFrames(t *testing.T) {
	mac := [6]byte{2, 5: 9}
	v4, v6 := netip.MustParseAddr("192.0.2.7"), netip.MustParseAddr("2001:db8::7")
	tags := []announce.Tag{{Type: 0x88a8, VID: 100}, {Type: 0x8100, VID: 7}}
	for _, c := range []struct {
		frame []byte
		want  []string
	}{
		{announce.Address(mac, v4, true), []string{"DstMAC=ff:ff:ff:ff:ff:ff", "Operation=1", "SourceProtAddress=[192, 0, 2, 7]", "DstProtAddress=[192, 0, 2, 7]"}},
		{announce.Address(mac, v6, false), []string{"DstMAC=33:33:00:00:00:01", "HopLimit=255", "Flags=32", "TargetAddress=2001:db8::7", "TargetAddress:02:00:00:00:00:09"}},
		{announce.Address(mac, v6, true), []string{"Flags=160"}},
		{announce.QueryFrame(inet.IPv4, mac, tags), []string{"VLANIdentifier=100 Type=Dot1Q", "VLANIdentifier=7 Type=IPv4", "DstIP=224.0.0.1", "MaxResponseTime=0s"}},
		{announce.QueryFrame(inet.IPv6, mac, nil), []string{"SrcIP=fe80::ffff:ffff:ffff:ffff", "Maximum Response Code: 0"}},
	} {
		got := gopacket.NewPacket(c.frame, layers.LayerTypeEthernet, gopacket.Default).String()
		for _, want := range append(c.want, "SrcMAC=02:00:00:00:00:09") {
			if !strings.Contains(got, want) {
				t.Errorf("no %q in\n%s", want, got)
			}
		}
	}
	const rarp = "ffffffffffff 020000000009 8035 0001 0800 06 04 0003 020000000009 00000000 020000000009 00000000"
	if got := fmt.Sprintf("%x", announce.Station(mac)); got != strings.ReplaceAll(rarp, " ", "") {
		t.Error("the RARP request is", got)
	}
}

func TestASwitchesQueryIsNotTakenForOurs(t *testing.T) {
	for f := range inet.Families {
		ours := announce.Query(f)
		theirs := wire.Encode(ours.Src, wire.Query{Version: wire.V3, Group: f.Zero(), MaxResponse: time.Second, Robustness: 2, Interval: 125 * time.Second})
		if !announce.IsQuery(ours) || announce.IsQuery(theirs) {
			t.Errorf("%v: ours is known: %v; theirs is taken for it: %v", f, announce.IsQuery(ours), announce.IsQuery(theirs))
		}
	}
}
