package e2e

import (
	"net/netip"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/internal/released"
	"github.com/coppice-net/coppice/protocols/inet"
)

// TestRecordReleasedFiles runs a release's daemons, and keeps what they store as test data.
// See testdata/released/README.md.
func TestRecordReleasedFiles(t *testing.T) {
	released.Each(t, func(t *testing.T, r released.Release) {
		if !r.Recording() {
			t.Skip("the release is not being recorded")
		}
		needRoot(t)
		options := releasedDaemons(t, r)

		t.Run("every setting", func(t *testing.T) {
			n, _ := busyWith(t, options)
			n.busyPortal()
			n.busyExtensions()
			n.awaitValue("r1", routePath(inet.Channel{Source: netip.MustParseAddr("10.0.1.77"), Group: netip.MustParseAddr("232.1.1.7")}, "state/lhr-count"), "1")
			n.awaitCount("r1", "PIM/global/rp-mappings/rp-mapping[groups=238.0.0.0/8][address=10.0.2.1][origin=BSR]/state/priority", 1)
			n.awaitCount("r1", "PIM/global/rp-mappings/rp-mapping[groups=ff08::/16][address=fd00:2::1][origin=BSR]/state/priority", 1)
			n.keepFiles(r, "r1", "every-setting", "config.json", "journal*", "aggregates.json", "kernel.json")
		})

		t.Run("every mode", func(t *testing.T) {
			n := startWith(t, upgradePath, options)
			// A configuration that came from a file is saved with the file's digest.
			n.restart("gw", syscall.SIGUSR2, "--config", write(t, filepath.Join(t.TempDir(), "gw.json"), n.config("gw")))
			n.everyMode()
			n.addUsers("gw")
			n.leavePending("gw")
			n.pruneDenseStreams()
			n.finishAccountingRecords()
			n.keepFiles(r, "first", "first-hop", "journal*", "accounting*.jsonl")
			n.keepFiles(r, "rp", "rp", "journal*")
			n.keepFiles(r, "last", "last-hop", "journal*")
			n.keepFiles(r, "gw", "proxy", "config.json", "users.json", "journal*", "kernel.json")

			csv, err := n.command("first", options.Binary, "records", "--state-dir", n.Daemons["first"].Dir)
			n.must(err)
			r.Record(t, "stored/first-hop/records.csv", []byte(csv))
		})
	})
}

func (n *network) addUsers(node string) {
	n.t.Helper()
	d := n.Daemons[node]
	for _, role := range []string{"read-only", "read-write"} {
		add := exec.CommandContext(n.t.Context(), d.Binary, "user", "add", role, "--role", role, "--state-dir", d.Dir)
		add.Env = append(add.Environ(), "COPPICE_PASSWORD="+released.Password)
		n.must(add.Run())
	}
}

// pruneDenseStreams sends dense streams that have no viewer.
func (n *network) pruneDenseStreams() {
	n.t.Helper()
	for _, group := range []string{"236.2.2.2", "ff04::2"} {
		s := n.stream("src", netip.MustParseAddr(group))
		n.awaitRoute("first", s.Channel, "src> CONNECTED")
		n.awaitRoute("rp", s.Channel, "first> PRUNED")
	}
}

// finishAccountingRecords ends a record of each family, and one that a crash interrupts.
func (n *network) finishAccountingRecords() {
	n.t.Helper()
	awaitOpenRecords := func() {
		await(n.t, "a checkpoint of both families", true, func() bool {
			text, _ := os.ReadFile(filepath.Join(n.Daemons["first"].Dir, "accounting-open.jsonl"))
			return strings.Contains(string(text), ssm(inet.IPv4).String()) && strings.Contains(string(text), ssm(inet.IPv6).String())
		})
	}
	awaitOpenRecords()
	n.restart("first", syscall.SIGKILL)
	written := discovery + "accounting/state/counters/written"
	n.awaitCount("first", written, 2)
	for f := range inet.Families {
		before := n.number("first", written)
		n.join("tv", n.stream("src", ssm(f).Next()), traffic.Named).flows().Leave(0)
		n.awaitCount("first", written, before+1)
	}
	awaitOpenRecords()
}

// keepFiles kills a daemon, and records some of its files in a folder of stored.
func (n *network) keepFiles(r released.Release, node, folder string, patterns ...string) {
	n.t.Helper()
	d := n.Daemons[node]
	n.must(d.Stop(syscall.SIGKILL))
	for _, pattern := range patterns {
		files, err := filepath.Glob(filepath.Join(d.Dir, pattern))
		n.must(err)
		if len(files) == 0 {
			n.t.Fatal(node, "stored no", pattern)
		}
		for _, file := range files {
			content, err := os.ReadFile(file)
			n.must(err)
			r.Record(n.t, filepath.Join("stored", folder, filepath.Base(file)), content)
		}
	}
}
