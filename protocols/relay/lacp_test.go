package relay_test

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/coppice-net/coppice/protocols/lacp"
	lacpwire "github.com/coppice-net/coppice/protocols/lacp/wire"
	"github.com/coppice-net/coppice/protocols/lag"
)

const (
	twoLinks = "s-t1 s-t2"
	moment   = 50 * time.Millisecond
)

func (w *world) port(system string, n int) lacp.PortState { return w.systems[system].state.Ports[n] }

// pdus takes those that a system has sent on a wire since it was last asked.
func (w *world) pdus(system, wire string) (pdus []lacpwire.PDU) {
	s := w.systems[system]
	for _, f := range s.sent {
		m, _ := lacpwire.Decode(f.Payload)
		if f.Interface == wire {
			if pdu, ok := m.(lacpwire.PDU); ok {
				pdus = append(pdus, pdu)
			}
		}
	}
	s.sent = nil
	return pdus
}

func TestEachEndSendsAtTheRateThatTheOtherAsksFor(t *testing.T) {
	w := newWorld(t, twoLinks).set("s", func(s *system) { s.LACP.Fast = false }).start("").run(5*time.Second).expectUsed("s", twoLinks)
	w.pdus("s", "")
	w.pdus("t", "")
	w.run(time.Minute).expect(len(w.pdus("s", "s-t1")) == 60 && len(w.pdus("t", "s-t1")) == 2, "s sends each second, and t twice a minute")

	w.wires["s-t1"].silent = true
	w.run(1900*time.Millisecond).expectUsed("t", twoLinks).run(1200*time.Millisecond).expectUsed("t", "s-t2").expectUsed("s", twoLinks)
	w.run(87*time.Second).expectUsed("s", "s-t2").expectCrossings("s>t t>s").expect(w.port("s", 0).Timeouts == 1, "the timeout is counted")
}

func TestPassiveEndSpeaksOnlyWhenSpokenTo(t *testing.T) {
	w := newWorld(t, twoLinks).set("", func(s *system) { s.LACP.Passive = true }).start("").run(time.Hour)
	w.expect(len(w.systems["s"].sent)+len(w.systems["t"].sent) == 0, "nobody has spoken")
	w.set("s", func(s *system) { s.LACP.Passive = false }).run(moment).expectUsed("t", twoLinks).expectCrossings("s>t t>s")
}

func TestVersion1SendsThreePDUsASecondAtMost(t *testing.T) {
	w := newWorld(t, "s-t").set("", func(s *system) { s.LACP.Version = 1 }).start("")
	for range 50 {
		w.carrier("s-t", false).run(5*time.Millisecond).carrier("s-t", true).run(5 * time.Millisecond)
	}
	w.expect(len(w.pdus("s", "s-t")) == 3, "three were sent").run(2*time.Second).expectUsed("s", "s-t")
}

func TestMiswiredMembersStayOut(t *testing.T) {
	w := newWorld(t, twoLinks+" s-u").start("st").run(3*time.Second).start("u").run(3*time.Second).expectUsed("s", twoLinks)
	w.expect(w.port("s", 2).Selection == lacp.OtherPartner && !w.port("u", 0).PartnerChurn, "the third link has another partner")
	w.run(time.Minute).expect(w.port("s", 2).ActorChurn && w.port("u", 0).PartnerChurn && !w.port("s", 0).ActorChurn, "both ends see churn on it")

	w = newWorld(t, "s-s").start("").run(5*time.Second).expectUsed("s", "")
	w.expect(w.port("s", 0).Selection == lacp.LoopedBack, "a link to itself is recognised")
}

func TestMinimumLinksStopBothEnds(t *testing.T) {
	w := newWorld(t, twoLinks).set("s", func(s *system) { s.LACP.MinLinks = 2 }).start("").run(time.Second).expectCrossings("s>t t>s")
	w.carrier("s-t1", false).expect(!w.systems["s"].state.Up, "the carrier goes at once").run(2 * time.Second).expectCrossings("")
	w.expect(!w.systems["t"].state.Up, "so does the partner's").carrier("s-t1", true).run(moment).expectUsed("t", twoLinks)
}

func TestStaticAggregateSaysNothing(t *testing.T) {
	w := newWorld(t, twoLinks).set("", func(s *system) { s.LACP.Static = true }).start("").expectUsed("s", twoLinks)
	w.carrier("s-t1", false).expectCrossings("s>t t>s").run(time.Hour).expect(len(w.systems["s"].sent) == 0, "nothing was sent")
}

func TestFallbackTakesTheBestPortUntilLACPIsHeard(t *testing.T) {
	w := newWorld(t, twoLinks).set("s", func(s *system) {
		s.LACP.Fallback, s.LACP.FallbackTimeout, s.LACP.MinLinks, s.LACP.Members["s-t2"] = true, 10*time.Second, 2, lacp.Member{Priority: 1}
	})
	w.start("s").run(9*time.Second).expectUsed("s", "").run(2*time.Second).expectUsed("s", "s-t2").expect(w.systems["s"].state.Up, "it has carrier")
	w.start("t").run(time.Second).expectUsed("s", twoLinks)
}

func TestMarkersAreAnsweredAtALimitedRate(t *testing.T) {
	w := newWorld(t, "s-t").start("s")
	s, request := w.systems["s"], lacpwire.Marker{Port: 7, System: lag.MAC{2, 9}, Transaction: 99}
	s.sent = nil
	for range 100 {
		s.Receive(w.now, lag.MAC{}, lag.Frame{Interface: "s-t", EtherType: lacpwire.EtherType, Payload: request.Encode()})
	}
	w.flush(s)
	request.Response = true
	answer, _ := lacpwire.Decode(s.sent[0].Payload)
	w.expect(answer == request && len(s.sent) == 5, "five are answered")
}

func TestVersion2AgreesOnEachConversationsLink(t *testing.T) {
	number := func(s *system, first, second uint16) {
		s.LACP.Members["s-t1"], s.LACP.Members["s-t2"] = lacp.Member{Number: first}, lacp.Member{Number: second}
		s.LACP.Lists = lag.Lists{{First: 1, Last: 5, Order: []uint16{1, 2}}, {First: 6, Last: 9, Order: []uint16{2, 1}}}
	}
	w := newWorld(t, twoLinks).set("s", func(s *system) { number(s, 1, 2) }).set("t", func(s *system) { number(s, 8, 7) }).start("").run(time.Second)
	first := w.port("t", 0)
	w.expect(first.Link == 1 && first.MasksAgree && first.Mask.Has(5) && !first.Mask.Has(6), "t takes the numbers of s, whose ID is lower")
	w.expect(w.systems["t"].state.DiscardWrong, "wrong conversations are dropped").expectCrossings("s>t t>s")
	w.carrier("s-t1", false).expectCrossings("s>t t>s").carrier("s-t1", true)

	w.set("t", func(s *system) { number(s, 2, 1); s.LACP.Algorithm = lag.SVID }).run(2 * time.Second).expectCrossings("s>t t>s")
	w.expect(!w.systems["s"].state.DiscardWrong && strings.Contains(w.port("s", 0).Disagreement, "C_VID here and S_VID"), "a difference is named, and drops nothing")

	w.set("t", func(s *system) { s.LACP.Version = 1 }).run(time.Second).pdus("s", "")
	w.run(time.Second).expect(!w.pdus("s", "s-t1")[0].Long, "a version 1 partner gets short PDUs")
	w.set("s", func(s *system) { s.LACP.Discard = lacp.Always }).expect(w.crossings(5) == "s>t", "forced, it drops what comes by the wrong link")
}

func TestRestartKeepsKeyPortAndSync(t *testing.T) {
	w := newWorld(t, twoLinks).start("").run(5 * time.Second)
	before, since := w.port("s", 1).Actor, w.port("t", 1).Since
	w.kill("s").run(time.Second).pdus("s", "")
	w.start("s").expectCrossings("s>t t>s").run(10 * time.Second)
	w.expect(!slices.ContainsFunc(w.pdus("s", "s-t2"), func(p lacpwire.PDU) bool { return p.Actor != before }) && w.port("t", 1).Since == since, "the partner notices nothing")
}

func TestRemovedMemberIsGivenUpAtOnce(t *testing.T) {
	w := newWorld(t, twoLinks).start("").run(time.Second)
	since := w.port("s", 1).Since
	w.set("s", func(s *system) { delete(s.LACP.Members, "s-t1") }).run(moment).expectUsed("t", "s-t2").expect(w.port("s", 0).Since == since, "the other is undisturbed")
}
