package relay_test

import (
	"maps"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/coppice-net/coppice/protocols/drcp"
	"github.com/coppice-net/coppice/protocols/lacp"
	"github.com/coppice-net/coppice/protocols/lag"
)

func gatewayOrder(order ...uint16) func(*system) {
	return func(s *system) { s.Portal.Gateways = lag.Lists{{Last: 4095, Order: order}} }
}

func editIPPs(s *system, edit func(*drcp.IPP)) {
	for name, i := range s.Portal.IPPs {
		edit(&i)
		s.Portal.IPPs[name] = i
	}
}

// liveEdits are the settings that all systems must share, with a sign that each is in force.
var liveEdits = []struct {
	name    string
	edit    func(*system)
	inForce func(*system) bool
}{
	{"gateway lists", gatewayOrder(2, 1), func(s *system) bool { return (s.tables.Gateways[0] == lag.MyGateway) == (s.name == "b") }},
	{"link lists", func(s *system) {
		s.LACP.Lists = lag.Lists{{Last: 4095, Order: []uint16{201}}}
		s.Portal.Links = s.LACP.Lists
	}, func(s *system) bool { return (s.state.Ports[0].Mask == lag.Mask{}) != (s.name == "b") }},
	{"port algorithm", func(s *system) { s.LACP.Algorithm, s.Portal.PortAlgorithm = lag.SVID, lag.SVID }, func(s *system) bool { return s.tables.PortAlgorithm == lag.SVID }},
	{"gateway algorithm", func(s *system) { s.Portal.GatewayAlgorithm = lag.SVID }, func(s *system) bool { return s.tables.GatewayAlgorithm == lag.SVID }},
	{"services", func(s *system) {
		s.LACP.Services = lag.Services{7: 1}
		s.Portal.Services = s.LACP.Services
	}, func(s *system) bool { return len(s.tables.Services) == 1 }},
	{"sharing", func(s *system) {
		editIPPs(s, func(i *drcp.IPP) { i.Sharing = lag.Sharing{Method: lag.ByITag, ID: 7} })
	}, func(s *system) bool { return s.tables.IPLs[0].Method == lag.ByITag }},
}

func (w *world) portalSystems() []*system {
	return slices.DeleteFunc(w.all(), func(s *system) bool { return s.Portal == nil })
}

func (w *world) expectEveryMemberUsed() {
	for _, s := range w.all() {
		w.expect(!slices.ContainsFunc(s.state.Ports, func(p lacp.PortState) bool { return p.Mux != lacp.Distributing }), s.name+" uses every member")
	}
}

func TestALiveEditWithdrawsNobody(t *testing.T) {
	for _, shape := range fewIfShort([][2]string{{pair, "ab"}, {pair, "ba"}, {chain, "abc"}, {chain, "bca"}, {chain, "cab"}, {ring, "cba"}}...) {
		for _, c := range liveEdits {
			t.Run(c.name+" of "+shape[0]+" in the order "+shape[1], func(t *testing.T) {
				w := newWorld(t, shape[0]).start("").run(4 * time.Second).holdCrossings("the edit")
				last := len(shape[1]) - 1
				for name := range strings.SplitSeq(shape[1][:last], "") {
					w.set(name, c.edit).run(5800 * time.Millisecond / time.Duration(last)).expectEveryMemberUsed()
				}
				w.expect(len(w.systems[shape[1][last:]].state.Portal.Problems) > 0, "the mismatch is reported")

				w.check = w.expectEveryMemberUsed
				w.set(shape[1][last:], c.edit).run(moment)
				for _, s := range w.portalSystems() {
					w.expect(c.inForce(s) && s.state.Portal.Status == drcp.Formed, "the edit is in force on "+s.name)
				}
				w.holdCrossings("the time after").run(10 * time.Second)
			})
		}
	}
}

func TestAMismatchThatLastsSplitsThePortal(t *testing.T) {
	w := newWorld(t, pair).start("").run(4*time.Second).set("a", gatewayOrder(2, 1)).run(3 * time.Second)
	w.set("a", gatewayOrder(1, 2)).run(3*time.Second-moment).expectUsed("s", "a-s b-s")
	w.expect(w.systems["b"].state.Portal.IPPs[0].Receive == drcp.Mismatched, "the mismatch is reported")
	w.run(2*moment).expectUsed("s", "a-s").expectCrossings("a>s s>a")
	w.set("b", gatewayOrder(1, 2)).run(time.Second).expectUsed("s", "a-s b-s")
}

func TestAFaultDuringAnEditIsHandledByTheOldSettings(t *testing.T) {
	w := newWorld(t, chain).start("").run(4*time.Second).set("ab", gatewayOrder(3, 1)).run(time.Second)
	w.set("a", func(s *system) { s.noRoute = true }).run(moment).expectCrossings("b>s s>b")
	w.carrier("b-s", false).run(moment).expectCrossings("b>s s>b")
	w.set("c", gatewayOrder(3, 1)).run(moment).expectCrossings("c>s s>c")
}

// The world itself checks that no conversation ever has two gateways.
func TestRandomEditsNeverMakeTwoGateways(t *testing.T) {
	orders := [][]uint16{{1, 2, 3}, {2, 3, 1}, {3, 2, 1}}
	rapid.Check(t, func(t *rapid.T) {
		w := newWorld(t, rapid.SampledFrom([]string{pair, chain, ring}).Draw(t, "wires"))
		for _, name := range slices.Sorted(maps.Keys(w.wires)) {
			w.wires[name].delay = drawMilliseconds(t, 1, 7, 150)
		}
		w.set("abc", gatewayOrder(orders[0]...)).start("").run(4 * time.Second)
		for range rapid.IntRange(1, 12).Draw(t, "edits") {
			systems := rapid.SampledFrom([]string{"a", "b", "c", "ab", "bc", "abc"}).Draw(t, "systems")
			w.set(systems, gatewayOrder(rapid.SampledFrom(orders).Draw(t, "order")...)).run(drawMilliseconds(t, 0, 1, 3, 8, 160, 2000))
			if rapid.IntRange(0, 5).Draw(t, "restart") == 0 {
				w.kill(systems[:1]).start("")
			}
		}
		w.set("abc", gatewayOrder(orders[1]...)).run(8 * time.Second).expectCrossings("b>s s>b").expectEveryMemberUsed()
	})
}
