package e2e

import (
	"errors"
	"net/netip"
	"os/exec"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/coppice-net/coppice/internal/lab"
	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/internal/manage/client"
	"github.com/coppice-net/coppice/internal/manage/show"
	"github.com/coppice-net/coppice/internal/released"
	"github.com/coppice-net/coppice/protocols/inet"
)

// releasedDaemons builds a release from git history, or skips the test.
func releasedDaemons(t *testing.T, r released.Release) lab.Options {
	t.Helper()
	binary := released.Build(t, r.Source(t))
	coppice(t) // so that no compiler runs beside the traffic
	return lab.Options{Binary: binary}
}

// eachUpgrade runs a test on a network of released daemons, once for each release and each
// way of stopping a daemon.
func eachUpgrade(t *testing.T, topology string, test func(*network, syscall.Signal)) {
	t.Helper()
	needRoot(t)
	released.Each(t, func(t *testing.T, r released.Release) {
		options := releasedDaemons(t, r)
		for _, signal := range abrupt {
			t.Run(signal.String(), func(t *testing.T) {
				test(startWith(t, topology, options), signal)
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

// leavePending makes a commit that awaits confirmation, with the ID "pending".
func (n *network) leavePending(node string) {
	n.t.Helper()
	edit := client.Edit{Update: []client.Assignment{{Path: hostname, Value: "on-trial"}}, RollbackAfter: time.Hour, CommitID: "pending"}
	n.must(n.Daemons[node].Client.Set(n.t.Context(), edit))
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
		n.leavePending("gw")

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
			await(n.t, "the prune of "+s.String(), "", func() string {
				return strings.Trim(n.get("rp", routePath(s.Channel, "state/outgoing-interfaces")), "[]")
			})
		}
	})
}

// everyMode gives upgradePath streams in each mode of PIM and both families, with LHR
// lists, accounting at the router first, and reservations. It returns their viewers.
func (n *network) everyMode() (viewers []receiver) {
	n.t.Helper()
	n.setAll(discovery+"config/enabled", "true", qosPath+"config/enabled", "true", denseMode+"multicast-groups", "236.0.0.0/8 ff04::/16")
	n.set("first", discovery+"accounting/config/enabled", "true", discovery+"accounting/config/checkpoint-interval", "1")
	for f := range inet.Families {
		dense := netip.MustParseAddr([]string{"236.1.1.1", "ff04::1"}[f])
		bidir := asm(f).Next()
		root := n.addr("first", "src-first", f)
		n.staticRP(f, n.addr("rp", "first-rp", f))
		n.bidirRP(root, bidir)
		n.awaitForwarder("rp", "last", root)
		n.awaitForwarder("last", "lan", root)
		n.set("last", policy(f, "minimum-bandwidth"), "700")

		for _, group := range []netip.Addr{ssm(f), asm(f), dense, bidir} {
			s := n.sender("src", group, 100)
			s.Rate = 100
			s.Start(n.t.Context())
			mode := traffic.AnySource
			if group == ssm(f) {
				mode = traffic.Named
			}
			viewers = append(viewers, n.join("pc", s, mode))
		}
		n.awaitRoute("last", inet.Channel{Source: n.addr("src", "src-first", f), Group: asm(f)}, "rp>lan JOINED")
		n.awaitLHRs("first", inet.Channel{Source: n.addr("src", "src-first", f), Group: ssm(f)}, "last complete")
	}
	for _, v := range viewers {
		v.flows()
	}
	return viewers
}

// printedFields lists the JSON fields in all the tables of a node, as its own binary prints them.
func (n *network) printedFields(node string) released.List {
	n.t.Helper()
	d := n.Daemons[node]
	fields := released.List{}
	for _, table := range show.Tables() {
		out, err := n.command(node, d.Binary, "show", table.Name, "--json", "--run-dir", d.Dir)
		if exit, failed := errors.AsType[*exec.ExitError](err); failed && exit.ExitCode() == 2 {
			continue // a usage error: the table is newer than the binary
		}
		n.must(err)
		n.must(fields.AddJSON(node+": show "+table.Name, []byte(out)))
	}
	return fields
}

func TestUpgradeInEveryModeKeepsTheStreamsAndTheTables(t *testing.T) {
	t.Parallel()
	needRoot(t)
	released.Each(t, func(t *testing.T, r released.Release) {
		n := startWith(t, upgradePath, releasedDaemons(t, r))
		viewers := n.everyMode()
		for _, node := range []string{"gw", "last", "rp", "first"} {
			before := n.printedFields(node)
			n.upgrade(node, syscall.SIGKILL, viewers[0])
			await(t, "the fields that are lost", "", func() string {
				return strings.Join(released.Lost(before, n.printedFields(node)), "\n")
			})
		}
		for _, v := range viewers {
			v.flows().leavesWhole()
		}
	})
}

// A portal gives a daemon a second and a half to return. So this test is not parallel.
func TestUpgradeOfEachSystemOfAPortalLosesNothing(t *testing.T) {
	eachUpgrade(t, dualHomed, func(n *network, signal syscall.Signal) {
		n.portalRestartsWithoutLoss(func(node string, viewers []receiver) { n.upgrade(node, signal, viewers...) })
	})
}
