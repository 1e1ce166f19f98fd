package lacp_test

import (
	"testing"
	"time"

	"github.com/coppice-net/coppice/protocols/lacp"
	"github.com/coppice-net/coppice/protocols/lacp/wire"
	"github.com/coppice-net/coppice/protocols/lag"
)

// expiredYetCollecting is the state 0xbf, which Open vSwitch has on a link that returns.
const expiredYetCollecting = collecting | wire.Distributing | wire.Expired

func usOutOfSync(pdu *wire.PDU) { pdu.Partner.State &^= wire.InSync }

// withWorkingLink has eth1 distribute, and gives eth0 carrier.
func withWorkingLink(t *testing.T) *bench {
	b := newBench(t).set(func(c *lacp.Config) { c.Fast = false }).secondCarrier()
	actor := b.Flush(&lag.Directions{}).Ports[1].Actor
	b.Receive(b.now, "eth1", wire.PDU{Version: 1, Actor: wire.Info{System: b.partner.System, Key: b.partner.Key, State: collecting}, Partner: actor}.Encode())
	return b.flush().carrier(true)
}

func TestFramesStayOnTheWorkingLinkUntilThePartnerHasHeardUs(t *testing.T) {
	b := withWorkingLink(t)
	for _, step := range []struct {
		what string
		do   func()
		want lacp.MuxState
	}{
		{"a PDU from before the link failed", func() { b.hear(collecting, func(pdu *wire.PDU) { pdu.Partner.State |= wire.InSync }) }, lacp.Collecting},
		{"an expired partner", func() { b.hear(expiredYetCollecting, usOutOfSync) }, lacp.Collecting},
		{"one that remembers us in sync", func() { b.hear(expiredYetCollecting) }, lacp.Collecting},
		{"one that has heard only our first PDU", func() { b.hear(collecting|wire.Distributing, usOutOfSync) }, lacp.Collecting},
		{"one that has heard us", func() { b.hear(collecting | wire.Distributing) }, lacp.Collecting},
		{"its time to enable the link", func() { b.run(500 * time.Millisecond) }, lacp.Distributing},
		{"one that then expires", func() { b.hear(expiredYetCollecting, usOutOfSync) }, lacp.Collecting},
		{"the loss of the working link", func() { b.SetCarrier(b.now, "eth1", false) }, lacp.Distributing},
	} {
		step.do()
		expect(t, "after "+step.what, b.flush().port.Mux, step.want)
	}
}

func TestFramesStayOnALinkOfAnotherSystemUntilThePartnerHasHeardUs(t *testing.T) {
	b := newBench(t)
	b.directive = lag.Directive{Distributing: true}
	b.set(func(c *lacp.Config) { c.PortalSystem = 1 }).carrier(true).hear(expiredYetCollecting).flush().expectMux(lacp.Collecting)
	b.hear(collecting).expectMux(lacp.Distributing)
}

func TestAPortThatWaitsToBeHeardPromptsItsPartner(t *testing.T) {
	b := withWorkingLink(t)
	echoed := func() wire.State { return b.sent[len(b.sent)-1].Partner.State }
	b.hear(expiredYetCollecting)
	expect(t, "the echo while it waits", echoed(), expiredYetCollecting&^wire.ShortTimeout)
	b.hear(collecting)
	expect(t, "the echo afterwards", echoed(), collecting)
}

func TestAJoiningPortTakesFramesInBeforeItsPartnerSaysThatItSends(t *testing.T) {
	b := withWorkingLink(t).hear(outOfSync)
	expect(t, "state", b.port.Mux, lacp.Attached)
	expect(t, "it collects", b.plan.Members[0].Collecting, true)
	expect(t, "it collects from a partner that never follows", b.run(3 * time.Second).plan.Members[0].Collecting, false)
}
