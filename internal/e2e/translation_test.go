package e2e

import (
	"encoding/binary"
	"encoding/json"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/internal/manage/show"
	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/inet"
)

func translationPath(name string) string {
	return "MCAST/translations/translation[name=" + name + "]"
}

// translate gives a router a rule, as pairs of leaves and values.
func (n *network) translate(router, name string, leaves ...any) {
	n.t.Helper()
	n.set(router, translationPath(name)+"/config", settingsOf(leaves...))
}

func settingsOf(leaves ...any) string {
	settings := map[string]any{}
	for pair := range slices.Chunk(leaves, 2) {
		settings[fmt.Sprint(pair[0])] = pair[1]
	}
	text, _ := json.Marshal(settings) //nolint:errchkjson // addresses, numbers and words
	return string(text)
}

func inFamily(f inet.Family, v4, v6 string) netip.Addr {
	return netip.MustParseAddr([]string{v4, v6}[f])
}

// senderOf opens a stream with any settings.
func (n *network) senderOf(node string, s traffic.Stream) (sender *traffic.Sender) {
	n.t.Helper()
	s.Rate = rate
	n.must(n.Nodes[node].Do(func() (err error) {
		sender, err = traffic.NewSender(s, n.linkOf(node))
		return err
	}))
	n.t.Cleanup(func() { _ = sender.Close() })
	return sender
}

// The translator, edge, is one hop from the source's router and one from the viewer's.
const translating = `
routers: [far, edge, near]
hosts: [src, tv]
links: [[src, far], [far, edge], [edge, near], [near, tv]]
`

func TestAJoinForTheInnerChannelBringsTheOuterOneRewritten(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := start(t, translating)
		for _, link := range [][2]string{{"src", "far"}, {"far", "edge"}, {"edge", "near"}} {
			n.ethtool(link[0], link[1], "tx", "off") // so that each checksum is whole on the wire
		}
		outer := inet.Channel{Source: n.addr("src", "src-far", f), Group: ssm(f).Next()}
		inner := inet.Channel{Source: n.addr("edge", "far-edge", f).Next().Next().Next().Next(), Group: inFamily(f, "232.9.9.2", "ff3e::9:2")}
		bits := 8*f.AddrLen() - 4
		n.translate("edge", "sport",
			"outer-groups", netip.PrefixFrom(outer.Group, bits).Masked(), "outer-sources", outer.Source,
			"inner-groups", netip.PrefixFrom(inner.Group, bits).Masked(), "inner-sources", inner.Source,
			"outer-port", traffic.Port, "inner-port", 6000, "ttl", 9, "dscp", 34)

		// Its datagrams come in fragments.
		s := n.senderOf("src", traffic.Stream{Channel: outer, Size: 2000, TTL: 2})
		s.Start(t.Context())
		wire := n.tap("near", "edge")
		wire.silent(s.As(inner, 6000))
		tv := n.join("tv", s.As(inner, 6000), traffic.Named).flows()
		n.awaitRoute("edge", outer, "far>/translation JOINED")
		n.awaitRoute("edge", inner, ">near LOCAL")
		wire.silent(s)

		frames := wire.matching(func(d inet.Datagram) bool { return d.Dst == inner.Group })
		fields := [][]string{{"ip.ttl", "ip.dsfield.dscp", "ip.checksum.status"}, {"ipv6.hlim", "ipv6.tclass.dscp", "ip.checksum.status"}}[f]
		const good = "1"
		datagrams := 0
		for _, got := range testkit.Tshark(t, capture(t, frames), append(fields, "udp.dstport", "udp.checksum.status")...) {
			if got[fields[0]] != "8" || got[fields[1]] != "34" || got[fields[2]] != []string{good, ""}[f] ||
				got["udp.dstport"] != "" && (got["udp.dstport"] != "6000" || got["udp.checksum.status"] != good) {
				t.Fatalf("tshark says %v", got)
			}
			datagrams += min(len(got["udp.dstport"]), 1)
		}
		if datagrams == 0 {
			t.Error("tshark put no datagram together")
		}

		n.wantMatches("the table", n.show("edge", "translations"), `sport .* port=5004>6000,ttl=9,dscp=34 +1 +[1-9]`)
		n.wantMatches("why", n.show("edge", "why", inner.Source.String(), inner.Group.String()),
			"is forwarded to near", fmt.Sprintf(`"sport" makes it out of \(%v,%v\)`, outer.Source, outer.Group))
		n.wantMatches("why", n.show("edge", "why", outer.Source.String(), outer.Group.String()), `is forwarded to /translation\.`)

		n.replace("edge", syscall.SIGKILL, tv)
		// The stream has neither this rule's port nor the next one's source.
		n.translate("edge", "other", "outer-groups", outer.Group, "inner-groups", inFamily(f, "232.8.8.8", "ff3e::8:8"), "ttl", 5, "outer-port", 1, "inner-port", 2)
		n.translate("edge", "stranger", "outer-groups", outer.Group, "outer-sources", outer.Source.Next(), "inner-groups", inFamily(f, "232.7.7.7", "ff3e::7:7"))
		second := n.join("tv", s.As(inet.Channel{Source: outer.Source, Group: inFamily(f, "232.8.8.8", "ff3e::8:8")}, traffic.Port), traffic.Named).flows()
		tv.flows().leavesWhole()
		second.flows().leavesWhole()
		n.awaitRoute("far", outer, "none")
		n.awaitValue("edge", translationPath("stranger")+"/state/counters/packets", "0")
	})
}

// Two providers send the same channel, and the viewer gets each under a group of its own.
func TestProvidersWithTheSameAddressesAreToldApartByTheirLinks(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := start(t, `
hosts: [a, b, tv]
links: [[a, home], [b, home], [home, tv]]
proxies: {home: [a]}
`)
		outer := inet.Channel{Source: inFamily(f, "192.0.2.1", "2001:db8::1"), Group: asm(f)}
		n.set("home", on(listeners(f), "b", "host/config/enabled"), "true")
		var viewers []receiver
		var senders []*traffic.Sender
		for number, provider := range []string{"a", "b"} {
			n.ip(provider, "address add %v dev home %s", outer.Source, []string{"", "nodad"}[f])
			asked := n.tap(provider, "home")
			inner := inet.Channel{Source: outer.Source, Group: inFamily(f, fmt.Sprint("239.9.9.", number), fmt.Sprint("ff0e::9:", number))}
			n.translate("home", provider, "interface", provider, "outer-groups", outer.Group, "inner-groups", inner.Group, "ttl", 4)
			s := n.senderOf(provider, traffic.Stream{Channel: outer, Size: 100 + number, TTL: 1})
			viewers = append(viewers, n.join("tv", s.As(inner, traffic.Port), traffic.AnySource))
			await(t, "the report to "+provider, true, func() bool { return asked.mentions(outer.Group) })
			if asked.mentions(inner.Group) {
				t.Errorf("%s was asked for the inner group", provider)
			}
			senders = append(senders, s)
		}
		for number, s := range senders {
			s.Start(t.Context())
			viewers[number].flows()
		}
		n.replace("home", syscall.SIGUSR2, viewers...)
		for number, s := range senders {
			n.must(s.Close())
			viewers[number].gets(s.Sent())
			viewers[number].leavesWhole()
		}
		n.awaitValue("home", translationPath("b")+"/state/wanted-channels", "0")
	})
}

func TestABoundaryJudgesATranslatedStreamByItsAddressesOnThatLink(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := start(t, `
routers: [r1, r2]
hosts: [src, tv]
links: [[src, r1], [r1, r2], [r2, tv]]
`)
		s := n.stream("src", ssm(f))
		inner := inet.Channel{Source: s.Source, Group: ssm(f).Next()}
		translated := s.As(inner, traffic.Port)
		n.translate("r2", "rule", "outer-groups", s.Group, "inner-groups", inner.Group)
		n.set("r2", boundaryOn("r1", "config/groups"), listOf(inner.Group), boundaryOn("tv", "config/groups"), listOf(s.Group))
		n.join("tv", translated, traffic.Named).flows()

		n.set("r2", boundaryOn("r1", "config/groups"), listOf(s.Group))
		n.awaitRoute("r1", s.Channel, "none")
		n.awaitWords("r2", "Ask why of that channel", "why %v %v", inner.Source, inner.Group)
		n.awaitWords("r2", "boundary", "why %v %v", s.Source, s.Group)

		n.unset("r2", "MCAST/boundaries")
		n.join("tv", translated, traffic.Named).flows()
		n.set("r2", boundaryOn("tv", "config/groups"), listOf(inner.Group))
		n.awaitRoute("r1", s.Channel, "none")
	})
}

// mentions reports whether an IGMP or MLD message has named a group.
func (t *tap) mentions(group netip.Addr) bool {
	return len(t.matching(func(d inet.Datagram) bool {
		return d.Protocol != inet.UDP && strings.Contains(string(d.Payload), string(group.AsSlice()))
	})) > 0
}

func TestASourceWithATTLOfOneIsRegisteredAndTranslatedFromItsFirstPacket(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := start(t, translating)
		n.staticRP(f, n.addr("edge", "far-edge", f))
		s := n.senderOf("src", traffic.Stream{Channel: inet.Channel{Group: asm(f)}, Size: 100, TTL: 1})
		n.translate("far", "lift", "interface", "src", "outer-groups", s.Group, "ttl", 16)
		// The first packets come to the RP in Registers, so its daemon translates those.
		inner := inet.Channel{Source: s.Source, Group: asm(f).Next()}
		n.translate("edge", "copy", "outer-groups", s.Group, "inner-groups", inner.Group, "inner-port", 7000)
		plain := n.join("tv", s, traffic.AnySource)
		copied := n.join("tv", s.As(inner, 7000), traffic.AnySource)
		n.awaitRoute("edge", inet.AnySource(s.Group), ">/translation,near AT_RP")
		s.Start(t.Context())
		n.awaitValue("far", routePath(s.Channel, "state/register-state"), "PRUNE")
		copied.flows()

		// ICMPv6 has a checksum over the addresses, and ICMP has none.
		echo := inet.Datagram{Src: s.Source, Dst: s.Group, TTL: 1, Protocol: []inet.Protocol{1, inet.ICMPv6}[f], Payload: binary.BigEndian.AppendUint64(nil, 8<<56)}
		wire := n.tap("near", "edge")
		n.inject("src", "far", echo)
		if f == inet.IPv6 {
			n.awaitValue("edge", translationPath("copy")+"/state/counters/failed", "1")
		} else {
			await(t, "the echo", 1, func() int {
				return len(wire.matching(func(d inet.Datagram) bool { return d.Dst == inner.Group && d.Protocol == echo.Protocol }))
			})
		}

		n.must(s.Close())
		for _, viewer := range []receiver{plain, copied} {
			viewer.gets(s.Sent())
			viewer.leavesWhole()
		}
		var rows []show.Translation
		n.must(json.Unmarshal([]byte(n.show("far", "translations", "--json")), &rows))
		if rows[0].Packets != s.Sent()+1 {
			t.Errorf("%d packets were sent, and the rule has counted %d", s.Sent()+1, rows[0].Packets)
		}
	})
}

func (n *network) busyTranslations() {
	n.translate("r1", "busy", "outer-groups", "232.77.0.1", "outer-sources", "10.0.1.0/24", "from-instance", "DEFAULT", "interface", "studio",
		"inner-groups", "232.77.1.1", "inner-sources", "10.77.0.1", "outer-port", traffic.Port, "inner-port", 6000, "ttl", 9, "dscp", 8, "static", true)
	n.set("r1", on("IGMP", "lan", "static-membership-groups/static-groups[static-group=232.77.1.1]/config/source"), "10.77.0.1")
	n.sender("src", netip.MustParseAddr("232.77.0.1"), 100).Send(1)
}
