package lacp_test

import (
	"testing"
	"time"

	"github.com/coppice-net/coppice/protocols/lacp"
	"github.com/coppice-net/coppice/protocols/lacp/wire"
)

func TestReceiveMachine(t *testing.T) {
	const down, off, exp, def, cur = lacp.PortDisabled, lacp.LACPDisabled, lacp.Expired, lacp.Defaulted, lacp.Current
	static := func(on bool) func(*bench) {
		return func(b *bench) { b.set(func(c *lacp.Config) { c.Static = on }) }
	}
	reach := []func(*bench){
		down: func(*bench) {},
		off:  func(b *bench) { static(true)(b.carrier(true)) },
		exp:  func(b *bench) { b.carrier(true) },
		def:  func(b *bench) { b.carrier(true).run(3 * time.Second) },
		cur:  func(b *bench) { b.carrier(true).hear(collecting) },
	}
	// Each row has the next state from PORT_DISABLED, LACP_DISABLED, EXPIRED, DEFAULTED and CURRENT.
	for _, row := range []struct {
		event string
		do    func(*bench)
		next  [5]lacp.ReceiveState
	}{
		{"port enabled", func(b *bench) { b.carrier(true) }, [...]lacp.ReceiveState{exp, off, exp, def, cur}},
		{"port disabled", func(b *bench) { b.carrier(false).run(time.Hour) }, [...]lacp.ReceiveState{down, down, down, down, down}},
		{"LACP enabled", static(false), [...]lacp.ReceiveState{down, exp, exp, def, cur}},
		{"LACP disabled", static(true), [...]lacp.ReceiveState{down, off, off, off, off}},
		{"LACPDU", func(b *bench) { b.hear(outOfSync) }, [...]lacp.ReceiveState{down, off, cur, cur, cur}},
		{"current_while runs", func(b *bench) { b.run(3*time.Second - 1) }, [...]lacp.ReceiveState{down, off, exp, def, cur}},
		{"current_while expires", func(b *bench) { b.run(3 * time.Second) }, [...]lacp.ReceiveState{down, off, def, def, exp}},
		{"current_while expires twice", func(b *bench) { b.run(6 * time.Second) }, [...]lacp.ReceiveState{down, off, def, def, def}},
	} {
		for from := down; from <= cur; from++ {
			t.Run(from.String()+"/"+row.event, func(t *testing.T) {
				b := newBench(t)
				reach[from](b)
				expect(t, "first state", b.port.Receive, from)
				row.do(b)
				expect(t, "next state", b.port.Receive, row.next[from])
			})
		}
	}
}

func TestTheActorAnnouncesItsReceiveState(t *testing.T) {
	b := newBench(t)
	check := func(when string, want wire.State) {
		t.Helper()
		expect(t, when, b.port.Actor.State&(wire.Expired|wire.Defaulted), want)
	}
	b.carrier(true)
	check("before any PDU", wire.Expired|wire.Defaulted)
	b.hear(collecting)
	check("current", 0)
	b.run(3 * time.Second)
	check("expired", wire.Expired)
	b.run(3 * time.Second)
	check("defaulted", wire.Defaulted)
	expect(t, "timeouts", b.port.Timeouts, 1)
}

func TestOurOwnTimeoutDecidesWhenThePartnerExpires(t *testing.T) {
	b := newBench(t).set(func(c *lacp.Config) { c.Fast = false }).carrier(true).hear(collecting)
	expect(t, "within the long timeout", b.run(90*time.Second-1).port.Receive, lacp.Current)
	expect(t, "after it", b.run(1).port.Receive, lacp.Expired)

	b.hear(collecting).set(func(c *lacp.Config) { c.Fast = true })
	expect(t, "while the partner learns of the short one", b.run(4*time.Second-1).port.Receive, lacp.Current)
	expect(t, "after that", b.run(1).port.Receive, lacp.Expired)
}

// These are the rules of recordPDU and update_NTT.
func TestWhatThePartnerSaysOfUs(t *testing.T) {
	for _, c := range []struct {
		name           string
		edit           func(*wire.PDU)
		inSync, answer bool
	}{
		{"all is right", func(*wire.PDU) {}, true, false},
		{"another system", func(p *wire.PDU) { p.Partner.System.MAC[5]++ }, false, true},
		{"another system priority", func(p *wire.PDU) { p.Partner.System.Priority++ }, false, true},
		{"another key", func(p *wire.PDU) { p.Partner.Key++ }, false, true},
		{"another port", func(p *wire.PDU) { p.Partner.Port.Number++ }, false, true},
		{"another port priority", func(p *wire.PDU) { p.Partner.Port.Priority++ }, false, true},
		{"individual", func(p *wire.PDU) { p.Partner.State &^= wire.Aggregatable }, false, true},
		{"passive", func(p *wire.PDU) { p.Partner.State &^= wire.Active }, true, true},
		{"long timeout", func(p *wire.PDU) { p.Partner.State &^= wire.ShortTimeout }, true, true},
		{"out of sync", func(p *wire.PDU) { p.Partner.State &^= wire.InSync }, true, true},
		{"not collecting", func(p *wire.PDU) { p.Partner.State &^= wire.Collecting }, true, false},
		{"nothing, but it is individual", func(p *wire.PDU) {
			p.Partner = wire.Info{}
			p.Actor.State &^= wire.Aggregatable
		}, true, true},
		{"active, and it is passive", func(p *wire.PDU) { p.Actor.State &^= wire.Active }, true, true},
		{"passive, and so is it", func(p *wire.PDU) {
			p.Partner.State &^= wire.Active
			p.Actor.State &^= wire.Active
		}, false, true},
	} {
		t.Run(c.name, func(t *testing.T) {
			b := newBench(t).carrier(true).hear(collecting).run(1500 * time.Millisecond)
			b.takeSent()
			b.hear(collecting, c.edit)
			expect(t, "the partner counts as in sync", b.port.Partner.State.Has(wire.InSync), c.inSync)
			expect(t, "we answer at once", b.takeSent() > 0, c.answer)
		})
	}
}

// This is update_Selected.
func TestANewPartnerStartsFromTheBeginning(t *testing.T) {
	for name, edit := range map[string]func(*wire.PDU){
		"system":      func(p *wire.PDU) { p.Actor.System.MAC[5]++ },
		"key":         func(p *wire.PDU) { p.Actor.Key++ },
		"port":        func(p *wire.PDU) { p.Actor.Port.Number++ },
		"aggregation": func(p *wire.PDU) { p.Actor.State &^= wire.Aggregatable },
	} {
		t.Run(name, func(t *testing.T) {
			b := newBench(t).carrier(true).hear(collecting).secondCarrier().hear(collecting).expectMux(lacp.Distributing)
			b.hear(collecting, edit).expectMux(lacp.Waiting)
		})
	}
}

func TestBadFramesAreCountedAndChangeNothing(t *testing.T) {
	b := newBench(t).carrier(true).hear(collecting)
	b.Receive(b.now, "eth0", wire.PDU{Version: 1}.Encode()[:30])
	b.Receive(b.now, "eth0", []byte{3, 1})
	b.flush().expectMux(lacp.Distributing)
	expect(t, "counters", b.port.Counters, lacp.Counters{Received: 1, Sent: 2, Illegal: 1, Unknown: 1})
}
