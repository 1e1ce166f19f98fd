package router

import (
	"net/netip"
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"
	"time"

	"github.com/coppice-net/coppice/internal/linux/socket"
	"github.com/coppice-net/coppice/internal/router/control"
	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	pimwire "github.com/coppice-net/coppice/protocols/pim/wire"
)

// An upstreamTap calls a function just after each packet to the upstream neighbour.
type upstreamTap struct {
	forwarder

	sent func()
}

func (u upstreamTap) Send(ifindex int, to netip.Addr, packet []byte) error {
	err := u.forwarder.Send(ifindex, to, packet)
	if ifindex == indexes["up"] {
		u.sent()
	}
	return err
}

// killAtNextPacket returns a run directory, which is to be as a kill would leave it just after the next packet upstream.
func (w *world) killAtNextPacket() (runDir string) {
	runDir = w.t.TempDir()
	w.do(func() {
		w.loop.forwarder = upstreamTap{w, func() {
			w.loop.forwarder = w
			if err := os.CopyFS(runDir, os.DirFS(filepath.Dir(w.loop.checkpoint.name))); err != nil {
				w.t.Error(err)
			}
		}}
	})
	return runDir
}

func (w *world) hearUpstreamHello() {
	w.in.addPIM(socket.Packet{Ifindex: indexes["up"], Data: pimwire.Encode(on("up", 1), pimwire.Hello{HoldTime: pimwire.Forever}).Marshal()})
}

func TestAKillBetweenAJoinAndItsRecordLosesNoOtherStream(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		old := newBusyWorld(t, asPIMRouter, t.TempDir())
		runDir := old.killAtNextPacket()
		old.report("lan", many, 1)
		old.expect(many+1, many+1)

		w := newWorld(t, runDir)
		atTakeOver := 0
		w.start(asPIMRouter("lan", "other"), true, func() { atTakeOver = len(w.forwarded) })
		if atTakeOver != many {
			t.Errorf("it took over with %d routes, want the %d earlier ones", atTakeOver, many)
		}
		w.report("lan", many, 1) // the answer to its query
		time.Sleep(5 * time.Second)
		w.expect(many+1, many+1)
	})
}

func withStatic(m mode, first, count int) Config {
	config := m("lan")
	links := config.Families[inet.IPv4].Membership
	lan := links["lan"]
	for n := range count {
		lan.Static = append(lan.Static, channel(first+n))
	}
	links["lan"] = lan
	return config
}

func TestOnlyALoneJoinGoesAheadOfTheJournal(t *testing.T) {
	// Each router begins with the channels 0 and 1.
	for name, c := range map[string]struct {
		mode         mode
		first, count int
		ahead        bool
	}{
		"a Join":                  {asPIMRouter, 0, 3, true},
		"a Prune":                 {asPIMRouter, 0, 1, false},
		"a Join with a Prune":     {asPIMRouter, 1, 2, false},
		"Joins in several frames": {asPIMRouter, 0, 120, false},
		"a proxy's report":        {asProxy, 0, 3, false},
	} {
		t.Run(name, func(t *testing.T) {
			synctest.Test(t, func(t *testing.T) {
				runDir := t.TempDir()
				w := newWorld(t, runDir)
				w.start(withStatic(c.mode, 0, 2), false, func() {})
				w.hearUpstreamHello()
				time.Sleep(10500 * time.Millisecond) // between two renewals of the lease
				w.expect(2, 2)

				killed := w.killAtNextPacket()
				<-w.configure(withStatic(c.mode, c.first, c.count))
				w.expect(c.count, c.count)
				atPacket, atEnd := journalSize(t, killed), journalSize(t, runDir)
				if ahead := atPacket < atEnd; ahead != c.ahead {
					t.Errorf("the journal had %d of its %d octets when the packet went", atPacket, atEnd)
				}
			})
		})
	}
}

func journalSize(t *testing.T, runDir string) int64 {
	t.Helper()
	info, err := os.Stat(filepath.Join(runDir, "journal.new"))
	testkit.Must(t, err)
	return info.Size()
}

func TestAJoinFollowsItsForwardingEntry(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newBusyWorld(t, asPIMRouter, t.TempDir())
		var installed []bool
		w.do(func() {
			w.loop.forwarder = upstreamTap{w, func() { installed = append(installed, w.forwarded[channel(many)]) }}
		})
		w.report("lan", many, 1)
		w.expect(many+1, many+1)
		if len(installed) != 1 || !installed[0] {
			t.Errorf("at each packet, the entry was there: %v", installed)
		}
	})
}

func TestALoneJoinWaitsForTheTakeOver(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		w := newWorld(t, t.TempDir())
		w.do(func() {
			join := pimwire.JoinPrune{Upstream: on("up", 1), Groups: []pimwire.GroupSet{{Group: netip.PrefixFrom(channel(0).Group, 32), Joins: []pimwire.Source{{Addr: source}}}}}
			w.loop.configure(asPIMRouter("lan"), testLinks(), attached())
			out := control.Output{Packets: []engine.Packet{{Interface: "up", Datagram: pimwire.Encode(on("up", 2), join)}}}
			w.loop.hurryJoin(w.loop.instances.all[0], &out)
		})
		w.expect(0, 0)
	})
}
