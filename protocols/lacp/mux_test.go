package lacp_test

import (
	"testing"
	"time"

	"github.com/coppice-net/coppice/protocols/lacp"
	"github.com/coppice-net/coppice/protocols/lacp/wire"
	"github.com/coppice-net/coppice/protocols/lag"
)

// expectMux also checks what the state means to the partner and to the dataplane.
func (b *bench) expectMux(want lacp.MuxState) *bench {
	b.t.Helper()
	bits := map[lacp.MuxState]wire.State{
		lacp.Attached:     wire.InSync,
		lacp.Collecting:   wire.InSync | wire.Collecting,
		lacp.Distributing: wire.InSync | wire.Collecting | wire.Distributing,
	}[want]
	expect(b.t, "state", b.port.Mux, want)
	expect(b.t, "actor's bits", b.port.Actor.State&(wire.InSync|wire.Collecting|wire.Distributing), bits)
	expect(b.t, "the dataplane collects", b.plan.Members[0].Collecting, bits.Has(wire.Collecting))
	expect(b.t, "the dataplane distributes", len(b.plan.Links) > 0, bits.Has(wire.Distributing))
	return b
}

func TestMuxMachine(t *testing.T) {
	const det, wait, att, col, dis = lacp.Detached, lacp.Waiting, lacp.Attached, lacp.Collecting, lacp.Distributing
	reach := []func(*bench){
		det:  func(b *bench) { b.carrier(true) },
		wait: func(b *bench) { b.carrier(true).secondCarrier().hear(collecting) },
		att:  func(b *bench) { b.carrier(true).hear(outOfSync) },
		col:  func(b *bench) { b.carrier(true).hear(inSync) },
		dis:  func(b *bench) { b.carrier(true).hear(collecting) },
	}
	loopBack := func(pdu *wire.PDU) { pdu.Actor = pdu.Partner }
	// Each row has the next state from DETACHED, WAITING, ATTACHED, COLLECTING and DISTRIBUTING.
	for _, row := range []struct {
		event string
		do    func(*bench)
		next  [5]lacp.MuxState
	}{
		{"partner out of sync", func(b *bench) { b.hear(outOfSync) }, [...]lacp.MuxState{att, wait, att, att, att}},
		{"partner in sync", func(b *bench) { b.hear(inSync) }, [...]lacp.MuxState{col, wait, col, col, col}},
		{"partner collects", func(b *bench) { b.hear(collecting) }, [...]lacp.MuxState{dis, wait, dis, dis, dis}},
		{"partner collects out of sync", func(b *bench) { b.hear(outOfSync | wire.Collecting) }, [...]lacp.MuxState{att, wait, att, att, att}},
		{"partner only distributes", func(b *bench) { b.hear(inSync | wire.Distributing) }, [...]lacp.MuxState{col, wait, col, col, col}},
		{"wait_while runs", func(b *bench) { b.run(2*time.Second - 1) }, [...]lacp.MuxState{det, wait, att, col, dis}},
		{"wait_while expires", func(b *bench) { b.run(2 * time.Second) }, [...]lacp.MuxState{det, dis, att, col, dis}},
		{"partner expires", func(b *bench) { b.run(3 * time.Second) }, [...]lacp.MuxState{det, att, att, att, att}},
		{"partner is forgotten", func(b *bench) { b.run(6 * time.Second) }, [...]lacp.MuxState{det, det, det, det, det}},
		{"UNSELECTED", func(b *bench) { b.hear(collecting, loopBack) }, [...]lacp.MuxState{det, det, det, det, det}},
		{"carrier lost", func(b *bench) { b.carrier(false) }, [...]lacp.MuxState{det, det, det, det, det}},
		{
			"STANDBY", func(b *bench) { b.set(func(c *lacp.Config) { c.MinLinks = 2 }).hear(collecting).run(2 * time.Second) },
			[...]lacp.MuxState{wait, wait, wait, wait, wait},
		},
		{"our key changes", func(b *bench) { b.set(func(c *lacp.Config) { c.Key++ }) }, [...]lacp.MuxState{det, wait, att, att, att}},
		{"made static", func(b *bench) { b.set(func(c *lacp.Config) { c.Static = true }) }, [...]lacp.MuxState{dis, dis, dis, dis, dis}},
	} {
		for from := det; from <= dis; from++ {
			t.Run(from.String()+"/"+row.event, func(t *testing.T) {
				b := newBench(t)
				reach[from](b)
				b.expectMux(from)
				row.do(b)
				b.expectMux(row.next[from])
			})
		}
	}
}

func TestAPortDoesNotWaitForAnAggregatorThatIsInUse(t *testing.T) {
	b := newBench(t).set(func(c *lacp.Config) { c.Members["eth2"] = lacp.Member{} })
	b.SetCarrier(b.now, "eth2", true)
	b.Receive(b.now, "eth2", wire.PDU{Version: 1, Actor: wire.Info{System: b.partner.System, Key: b.partner.Key, State: outOfSync}}.Encode())
	b.flush().secondCarrier().carrier(true).hear(collecting).expectMux(lacp.Distributing)
}

func TestAPortalHoldsAPortBack(t *testing.T) {
	for name, directive := range map[string]lag.Directive{
		"forming":         {Forming: true},
		"withheld":        {Withhold: true},
		"settling":        {Settling: true},
		"another partner": {Partner: lag.Partner{Key: 1}},
	} {
		t.Run(name, func(t *testing.T) {
			b := newBench(t)
			b.directive = directive
			b.set(func(c *lacp.Config) { c.PortalSystem = 1 }).carrier(true).hear(collecting).run(2 * time.Second).expectMux(lacp.Waiting)
			b.directive = lag.Directive{}
			b.flush().expectMux(lacp.Distributing)
		})
	}
}

func TestANewPortOfAPortalWaitsForOneMoreDirective(t *testing.T) {
	b := newBench(t).set(func(c *lacp.Config) { c.PortalSystem = 1 })
	b.carrier(true).hear(collecting).expectMux(lacp.Waiting).flush().expectMux(lacp.Distributing)
}
