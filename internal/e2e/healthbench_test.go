package e2e

import (
	"fmt"
	"net/netip"
	"runtime"
	"slices"
	"testing"
	"time"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/internal/lab"
	"github.com/coppice-net/coppice/internal/manage/show"
	"github.com/coppice-net/coppice/internal/testkit/bench"
	"github.com/coppice-net/coppice/internal/testkit/payloads"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

// A lineUp sends to many channels by turns, each with numbers that go on without a gap.
type lineUp struct {
	*network

	socket int
	groups []netip.Addr
	source netip.Addr
	round  uint64
}

func newLineUp(b *testing.B, channels int) *lineUp {
	n := startPlain(b, "routers: [r2]\nhosts: [src, tv]\nlinks: [[src, r2], [r2, tv]]")
	l := &lineUp{network: n, socket: n.rawSocket("src", "r2", 0), groups: consecutive(ssm(inet.IPv4), channels), source: n.addr("src", "src-r2", inet.IPv4)}
	b.Cleanup(func() { _ = unix.Close(l.socket) })
	n.feed(reports(n.addr("tv", "r2-tv", inet.IPv4), l.source, wire.Allow, l.groups))
	n.awaitValue("r2", "/dataplane/state/counters/routes", fmt.Sprint(channels))
	return l
}

// rate returns the packets a second that one thread gets through the router. It leaves out the making of them.
func (l *lineUp) rate(payload func(uint64) []byte) float64 {
	const batch, rounds = 50, 4
	var messages [batch]struct {
		header unix.Msghdr
		length uint32
	}
	var frames [batch][]byte
	var elapsed time.Duration
	for range rounds {
		data := payload(l.round)
		udp := append(append16(nil, 9, 9, uint16(8+len(data)), 0), data...)
		l.round++
		for some := range slices.Chunk(l.groups, batch) {
			for n, group := range some {
				frames[n] = groupFrame(group, inet.Datagram{Src: l.source, Dst: group, Protocol: inet.UDP, TTL: 8, Payload: udp}.Marshal())
				part := &unix.Iovec{Base: &frames[n][0]}
				part.SetLen(len(frames[n]))
				messages[n].header.Iov, messages[n].header.Iovlen = part, 1
			}
			began := time.Now()
			_, _, errno := unix.Syscall6(unix.SYS_SENDMMSG, uintptr(l.socket), uintptr(unsafe.Pointer(&messages)), uintptr(len(some)), 0, 0, 0)
			elapsed += time.Since(began)
			if errno != 0 {
				l.must(errno)
			}
		}
	}
	runtime.KeepAlive(frames)
	return float64(rounds*len(l.groups)) / elapsed.Seconds()
}

func BenchmarkMonitoringRate(b *testing.B) {
	const channels = 10_000
	kinds := map[string]func(uint64) []byte{
		"RTP_MPEG_TS": func(n uint64) []byte { return payloads.RTP(7, uint16(n), uint32(n), payloads.TS(n)) },
		"MPEG_TS":     payloads.TS,
		"MOLD_UDP64":  func(n uint64) []byte { return payloads.Mold("SESSION001", 4*n, 4) },
	}
	for kind, payload := range kinds {
		b.Run(kind, func(b *testing.B) {
			monitored, plain := newLineUp(b, channels), newLineUp(b, channels)
			// The other router monitors other groups.
			monitored.set("r2", monitoring+"config", `{"groups": "232.0.0.0/8", "silence": 60000}`)
			plain.set("r2", monitoring+"config/groups", "239.0.0.0/8")
			for range 41 {
				with, without := monitored.rate(payload), plain.rate(payload)
				sample("Forwarding 10,000 channels", "packets/s", kind, "monitored", with)
				sample("Forwarding 10,000 channels", "packets/s", kind, "not monitored", without)
				sample("Forwarding 10,000 channels, turn by turn", "ratio", kind, "monitored", with/without)
			}
			if h := monitored.health("r2", inet.Channel{Source: monitored.source, Group: monitored.groups[channels-1]}); h.Kind != kind || h.IsDamaged() {
				b.Fatal(h.Figures)
			}
		})
	}
}

// BenchmarkMonitoringAlarms cuts a link with no signal, under one channel or under 10,000.
func BenchmarkMonitoringAlarms(b *testing.B) {
	for _, channels := range []int{1, 10_000} {
		b.Run(fmt.Sprint(channels), func(b *testing.B) {
			n, stop := manyChannels(b, channels, max(5, 1000/channels))
			defer stop()
			n.set("r2", monitoring+"config/silence", "500")
			panel, row, pid := n.alarmPanel("r2"), fmt.Sprint(channels, " channels"), n.Daemons["r2"].Process.Pid
			panel.shows()
			before := cpuTime(pid)
			time.Sleep(5 * time.Second)
			sample("Watching", "% of a core", row, bench.Ours, 100*(cpuTime(pid)-before).Seconds()/5)
			for round := range 10 {
				panel.shows()
				time.Sleep(time.Duration(round) * 20 * time.Millisecond) // to strike anywhere in a period
				began := time.Now()
				n.must(n.Cut(n.Link("r1-r2"), "r1", lab.Sending))
				for len(panel.read()) == 0 && time.Since(began) < patience {
					time.Sleep(time.Millisecond)
				}
				sample("From a silent cut until a subscriber has the alarm", "ms", row, bench.Ours, milliseconds(time.Since(began)))
				n.must(n.Mend(n.Link("r1-r2")))
			}
			began := time.Now()
			events := len(n.events("r2"))
			sample("Showing all events", "ms", fmt.Sprint(row, ", about ", (events+500)/1000*1000, " events"), bench.Ours, milliseconds(time.Since(began)))
		})
	}
}

func BenchmarkMonitoringPages(b *testing.B) {
	n, stop := manyChannels(b, 10_000, 2)
	defer stop()
	for range 5 {
		began := time.Now()
		_, err := n.Daemons["r2"].Client.Fetch(b.Context(), show.GlancePaths()...)
		n.must(err)
		sample("Pages of 10,000 channels", "ms", "reading a router", bench.Ours, milliseconds(time.Since(began)))
	}
	server, browser := n.web(coppice(b)), newBrowser(b, n.Nodes["tv"])
	browser.open(site)
	browser.shows("main", "OK 10000")
	for turn := range 11 {
		for row, path := range map[string]string{"the first page": "", "a search": fmt.Sprint("?q=232.1.", turn), "a search of events": "events?q=232.1.1.1)"} {
			browser.open(site + path)
			var took float64
			_, err := fmt.Sscan(browser.eval(`performance.getEntriesByType("navigation")[0].domComplete`), &took)
			n.must(err)
			sample("Pages of 10,000 channels", "ms", row, bench.Ours, took)
		}
	}
	sample("Pages of 10,000 channels", "MB", "coppice web", bench.Ours, memory("VmRSS", server.Process.Pid)/1e6)
}
