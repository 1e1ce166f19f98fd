package e2e

import (
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/coppice-net/coppice/internal/lab"
	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/internal/manage/client"
	"github.com/coppice-net/coppice/internal/released"
	"github.com/coppice-net/coppice/protocols/inet"
)

// eachUpgrade runs a test on a network of released daemons, once for each release and each
// way of stopping a daemon.
func eachUpgrade(t *testing.T, topology string, test func(*network, syscall.Signal)) {
	t.Helper()
	needRoot(t)
	released.Each(t, func(t *testing.T, r released.Release) {
		binary := released.Build(t, r.Source(t))
		coppice(t) // so that no compiler runs beside the traffic
		for _, signal := range abrupt {
			t.Run(signal.String(), func(t *testing.T) {
				test(startWith(t, topology, lab.Options{Binary: binary}), signal)
			})
		}
	})
}

// upgrade replaces a node's released daemon with today's. It returns when the release's eBPF
// programs are gone, so that what flows from then on is forwarded by today's.
func (n *network) upgrade(node string, signal syscall.Signal, viewers ...receiver) {
	n.t.Helper()
	d := n.Daemons[node]
	before := n.footprint(node)
	d.Binary = coppice(n.t)
	n.replace(node, signal, viewers...)
	await(n.t, "what "+node+" has in the kernel", before, func() string { return n.footprint(node) })
	if strings.Contains(d.Log(), "afresh") {
		n.t.Errorf("%s did not go on from the release's state", node)
	}
}

const upgradePath = `
routers: [first, rp, last]
proxies: {gw: [lan]}
hosts: [src, tv, pc]
links: [[src, first], [first, rp], [rp, last], {name: lan, nodes: [last, tv, gw]}, [gw, pc]]
`

func TestUpgradeOfEachRouterAndProxyLosesNothing(t *testing.T) {
	t.Parallel()
	eachUpgrade(t, upgradePath, func(n *network, signal syscall.Signal) {
		var streams []*traffic.Sender
		var viewers []receiver
		for f := range inet.Families {
			n.staticRP(f, n.addr("rp", "first-rp", f))
			named := n.stream("src", ssm(f))
			open := n.stream("src", asm(f))
			streams = append(streams, named, open)
			for _, host := range []string{"tv", "pc"} {
				viewers = append(viewers, n.join(host, named, traffic.Named).flows(), n.join(host, open, traffic.AnySource).flows())
			}
			n.awaitRoute("first", open.Channel, "src>rp CONNECTED")
			n.awaitRoute("last", open.Channel, "rp>lan JOINED")
		}
		pending := client.Edit{Update: []client.Assignment{{Path: hostname, Value: "on-trial"}}, RollbackAfter: time.Hour, CommitID: "pending"}
		n.must(n.Daemons["gw"].Client.Set(n.t.Context(), pending))

		for _, node := range []string{"rp", "first", "gw", "last"} {
			config := n.config(node)
			n.upgrade(node, signal, viewers...)
			released.WantWhole(n.t, node+"'s configuration", []byte(config), []byte(n.config(node)))
		}
		n.must(n.Daemons["gw"].Client.Confirm(n.t.Context(), "pending"))
		for _, v := range viewers {
			v.flows()
		}
		for _, v := range viewers {
			v.leavesWhole()
		}

		// The state that was taken over is live: the leaves prune it.
		for _, s := range streams {
			await(n.t, "the prune of "+s.Channel.String(), "", func() string {
				return strings.Trim(n.get("rp", routePath(s.Channel, "state/outgoing-interfaces")), "[]")
			})
		}
	})
}

// A portal gives a daemon a second and a half to return. So this test is not parallel.
func TestUpgradeOfEachSystemOfAPortalLosesNothing(t *testing.T) {
	eachUpgrade(t, dualHomed, func(n *network, signal syscall.Signal) {
		n.portalRestartsWithoutLoss(func(node string, viewers []receiver) { n.upgrade(node, signal, viewers...) })
	})
}
