package e2e

import (
	"errors"
	"fmt"
	"strings"
	"testing"

	"google.golang.org/grpc/codes"

	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/internal/manage/client"
	"github.com/coppice-net/coppice/protocols/inet"
)

func TestInterfaceComesBackWithANewIndexAndAddress(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := start(t, "routers: [r1, r2]\nhosts: [src, tv, pc]\nlinks: [[src, r1], [r1, r2], [r2, tv], [r1, pc]]")
		s := n.stream("src", ssm(f))
		tv, bystander := n.join("tv", s, traffic.Named).flows(), n.join("pc", s, traffic.Named).flows()

		n.ip("r1", "link delete r2")
		n.awaitRoute("r1", s.Channel, "src>pc CONNECTED")
		n.must(n.Nodes["r1"].Veth("spare", n.Nodes["r2"], "r1", 1500))
		n.ip("r1", "link set spare name r2")
		for i, end := range [][2]string{{"r1", "r2"}, {"r2", "r1"}} {
			n.ip(end[0], "link set %s up", end[1])
			n.ip(end[0], "address add 192.0.2.%d/24 dev %s", 1+i, end[1])
			n.ip(end[0], "address add fe80::a%d/64 dev %s", 1+i, end[1])
		}
		n.ip("r2", "route add %v via %s dev r1", n.subnet("src-r1", f), []string{"192.0.2.1", "fe80::a1"}[f])
		tv.flows()
		bystander.leavesWhole()
	})
}

func TestRenumberingAndRepeatedConfigurationLoseNothing(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := start(t, chain)
		upstream := n.Addr("r2", n.Link("r1-r2"), f)
		n.set("r2", fmt.Sprintf("/interfaces/interface[name=r1]/subinterfaces/subinterface[index=0]/ipv%d/addresses/address[ip=%v]/config/prefix-length",
			4+2*f, upstream.Addr()), fmt.Sprint(upstream.Bits()))
		tv := n.join("tv", n.stream("src", ssm(f)), traffic.Named).flows()
		for range 3 {
			n.ip("r2", "address replace %v dev r1", upstream)
			for _, r := range n.Routers {
				n.must(n.Daemons[r].Client.Set(t.Context(), client.Edit{Replace: []client.Assignment{{Path: "/", Value: n.config(r)}}}))
			}
			tv.flows()
		}

		old, next := []string{"10.0.2.2/24", "fe80::2/64"}[f], []string{"10.0.2.77", "fe80::77"}[f]
		n.must(n.Nodes["r2"].Sysctl(map[string]string{"ipv4/conf/r1/promote_secondaries": "1"}))
		n.ip("r2", "address add %s/%d dev r1", next, upstream.Bits())
		n.ip("r2", "address delete %s dev r1", old)
		neighbors := on("PIM", "r2", []string{"neighbors", "ipv6/neighbors"}[f])
		await(t, "the neighbour's new address alone", true, func() bool {
			got := n.get("r1", neighbors)
			return strings.Count(got, "neighbor-established") == 1 && strings.Contains(got, `"neighbor-address":"`+next)
		})
		tv.flows().leavesWhole()
	})
}

const spare = `{"config": {"mtu": 1400, "description": "to the \"roof\"; rm -rf"}, "subinterfaces": {"subinterface": [{"index": 0,
	"ipv4": {"addresses": {"address": [{"ip": "192.0.2.1", "config": {"prefix-length": 24}}]}},
	"ipv6": {"addresses": {"address": [{"ip": "2001:DB8::1", "config": {"prefix-length": 64}}]}}}]}}`

func (n *network) awaitLink(node, link string, present bool, facts ...string) {
	n.t.Helper()
	for _, fact := range facts {
		await(n.t, link+" having "+fact, present, func() bool {
			return strings.Contains(n.ip(node, "address show dev %s", link)+n.ip(node, "link show dev %s", link), fact)
		})
	}
}

func TestInterfacesAreConfiguredAndReported(t *testing.T) {
	t.Parallel()
	n, path := start(t, single), "/interfaces/interface[name=spare]"
	ours := []string{"mtu 1400", "192.0.2.1/24", "2001:db8::1/64", `to the "roof"; rm -rf`}
	n.set("r1", path, spare)
	n.awaitValue("r1", path+"/state/oper-status", "NOT_PRESENT")
	n.ip("r1", "link add spare type veth peer name peer")
	n.awaitLink("r1", "spare", true, append(ours, ",UP")...)
	n.ip("r1", "link set peer up")
	n.awaitValue("r1", path+"/state/oper-status", "UP")
	n.awaitValue("r1", path+"/state/mtu", "1400")
	n.awaitValue("r1", path+"/subinterfaces/subinterface[index=0]/ipv6/addresses/address[ip=2001:db8::1]/state/status", "PREFERRED")

	n.set("r1", path+"/config/enabled", "false")
	n.awaitValue("r1", path+"/state/admin-status", "DOWN")
	n.set("r1", path+"/config/enabled", "true")
	n.awaitLink("r1", "spare", true, ours...)

	// The kernel would take this one away with the primary address of its subnet.
	n.ip("r1", "address add 192.0.2.9/24 dev spare")
	n.unset("r1", path)
	n.awaitLink("r1", "spare", false, ours...)
	n.awaitLink("r1", "spare", true, "192.0.2.9/24", "mtu 1500")

	before := n.number("r1", "/interfaces/interface[name=src]/state/counters/in-octets")
	n.sender("src", ssm(inet.IPv4), 1000).Send(10)
	await(t, "counting", true, func() bool {
		return n.number("r1", "/interfaces/interface[name=src]/state/counters/in-octets") > before+10000
	})

	n.set("r1", path, spare)
	n.must(n.Daemons["r1"].Stop(sigterm))
	n.awaitLink("r1", "spare", false, ours...)
}

func TestSetThatTheKernelRefusesChangesNothing(t *testing.T) {
	t.Parallel()
	n := start(t, single)
	n.ip("r1", "link add spare type veth peer name unlucky")
	n.must(n.Nodes["r1"].Sysctl(map[string]string{"ipv6/conf/unlucky/disable_ipv6": "1"}))
	before := n.config("r1")
	err := n.trySet("r1", "/interfaces/interface[name=spare]", spare, "/interfaces/interface[name=unlucky]", spare,
		"/interfaces/interface[name=tv]/config/enabled", "false", on("PIM", "spare", "config/enabled"), "true")
	if refusal, ok := errors.AsType[*client.Error](err); !ok || refusal.Code != codes.InvalidArgument ||
		!strings.HasPrefix(err.Error(), "/interfaces/interface[name=unlucky]: add 2001:db8::1/64") {
		t.Fatalf("got %v", err)
	}
	for _, link := range []string{"spare", "unlucky"} {
		n.awaitLink("r1", link, false, "mtu 1400", "192.0.2.1", "2001:db8::1", "roof", ",UP")
	}
	n.awaitLink("r1", "tv", true, ",UP", "fe80::1")
	err = n.trySet("r1", "/interfaces/interface[name=tv]/config/type", "softwareLoopback")
	if err == nil {
		t.Error("a wrong type was accepted")
	}
	n.must(n.Daemons["r1"].Stop(sigterm))
	n.must(n.Daemons["r1"].Start(t.Context()))
	if after := n.config("r1"); after != before {
		t.Errorf("the configuration went from\n%s\nto\n%s", before, after)
	}
}
