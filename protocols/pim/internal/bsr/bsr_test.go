package bsr

import (
	"fmt"
	"net/netip"
	"testing"
	"time"

	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim/internal/machinetest"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

const s = time.Second

func router(n byte) netip.Addr { return netip.AddrFrom4([4]byte{192, 0, 2, n}) }

var groups = wire.Range{Groups: netip.MustParsePrefix("239.0.0.0/8")}

// The fixture is router 5.
type fixture struct {
	machinetest.Recorder

	router *Router
}

func (f *fixture) State() state           { return f.router.global().state() }
func (f *fixture) Flood(m wire.Bootstrap) { f.Do("Bootstrap of %d", m.BSR.As4()[3]) }
func (f *fixture) SendUnicast(_, to netip.Addr, m wire.Message) {
	f.Do("%T to %d", m, to.As4()[3])
}

func (f *fixture) hear(m wire.Bootstrap) {
	if err := f.router.ReceiveBootstrap(m, func() bool { return true }); err != nil {
		f.Do("%v", err)
	}
}

func hear(bsr, priority byte) func(*fixture) {
	return func(f *fixture) { f.hear(wire.Bootstrap{BSR: router(bsr), Priority: priority}) }
}

// enter gives a candidate a priority of 5, and has router 7 be the BSR with 7. Then 1 s passes.
func enter(st state) *fixture {
	f := &fixture{}
	f.router = New(inet.IPv4, f.Clock(), f)
	if st >= pendingBSR {
		f.router.Configure(CandidateBSR{Addr: router(5), Priority: 5, Interval: 60 * s}, CandidateRP{}, map[netip.Addr]bool{router(5): true})
	}
	switch st {
	case acceptPreferred, candidateBSR:
		hear(7, 7)(f)
	case electedBSR:
		f.RunToTimer()
	case acceptAny, pendingBSR:
	}
	f.Run(s)
	return f
}

// RFC 5059 §3.1.1 and §3.1.2. A candidate waits longer the further it is behind the last BSR.
func TestElection(t *testing.T) {
	const behindBy2 = 8670 * time.Millisecond
	machinetest.Table[state, *fixture]{
		Enter: enter,
		Events: map[string]func(*fixture){
			"the best":          hear(9, 9),
			"the worst":         hear(1, 1),
			"router 7 is worse": hear(7, 1),
			"timer's end":       func(f *fixture) { f.RunToTimer() },
		},
		Cells: []machinetest.Cell[state]{
			{acceptAny, "the best", acceptPreferred, "Bootstrap of 9", 130 * s},
			{acceptAny, "the worst", acceptPreferred, "Bootstrap of 1", 130 * s},
			{acceptAny, "router 7 is worse", acceptPreferred, "Bootstrap of 7", 130 * s},
			{acceptAny, "timer's end", acceptAny, "", 0},

			{acceptPreferred, "the best", acceptPreferred, "Bootstrap of 9", 130 * s},
			{acceptPreferred, "the worst", acceptPreferred, "", 129 * s},
			{acceptPreferred, "router 7 is worse", acceptPreferred, "Bootstrap of 7", 130 * s},
			{acceptPreferred, "timer's end", acceptAny, "", 0},

			{pendingBSR, "the best", candidateBSR, "Bootstrap of 9", 130 * s},
			{pendingBSR, "the worst", pendingBSR, "Bootstrap of 1", 4 * s},
			{pendingBSR, "router 7 is worse", pendingBSR, "Bootstrap of 7", 4 * s},
			{pendingBSR, "timer's end", electedBSR, "Bootstrap of 5", 60 * s},

			{candidateBSR, "the best", candidateBSR, "Bootstrap of 9", 130 * s},
			{candidateBSR, "the worst", candidateBSR, "", 129 * s},
			{candidateBSR, "router 7 is worse", pendingBSR, "Bootstrap of 7", 5099 * time.Millisecond},
			{candidateBSR, "timer's end", pendingBSR, "", behindBy2},

			{electedBSR, "the best", candidateBSR, "Bootstrap of 9", 130 * s},
			{electedBSR, "the worst", electedBSR, "", minInterval - s},
			{electedBSR, "router 7 is worse", electedBSR, "", minInterval - s},
			{electedBSR, "timer's end", electedBSR, "Bootstrap of 5", 60 * s},
		},
	}.Check(t)
}

func (f *fixture) expectRPs(t *testing.T, want string) {
	t.Helper()
	var got []int
	for _, m := range f.router.Mappings() {
		got = append(got, int(m.RP.As4()[3]))
	}
	if fmt.Sprint(got) != want {
		t.Errorf("the RPs are %v, want %s", got, want)
	}
}

func TestARangeCountsOnceAllItsFragmentsHaveCome(t *testing.T) {
	f := enter(acceptAny)
	fragment := func(tag uint16, total uint8, rp byte) {
		rps := []wire.RP{{Addr: router(rp), HoldTime: 100 * s}}
		f.hear(wire.Bootstrap{Tag: tag, BSR: router(7), Ranges: []wire.RangeRPs{{Range: groups, Total: total, RPs: rps}}})
	}
	fragment(1, 1, 20)
	fragment(2, 2, 21)
	f.expectRPs(t, "[20]")
	fragment(2, 2, 22)
	f.expectRPs(t, "[21 22]")
	f.Run(100 * s)
	f.expectRPs(t, "[]")
}

func TestOnlyTheElectedBSRCollectsCandidates(t *testing.T) {
	advertisement := wire.CandidateRP{RP: wire.RP{Addr: router(20), HoldTime: 150 * s}, Ranges: []wire.Range{groups}}
	if err := enter(candidateBSR).router.ReceiveCandidate(advertisement); err == nil {
		t.Error("a candidate took it")
	}
	f := enter(electedBSR)
	if err := f.router.ReceiveCandidate(advertisement); err != nil {
		t.Fatal(err)
	}
	f.Run(minInterval)
	f.expectRPs(t, "[20]")
}

func TestABootstrapFromOffThePathIsIgnored(t *testing.T) {
	f := enter(acceptAny)
	err := f.router.ReceiveBootstrap(wire.Bootstrap{BSR: router(7)}, func() bool { return false })
	if err != nil || f.State() != acceptAny {
		t.Errorf("got %v, and the state %v", err, f.State())
	}
}
