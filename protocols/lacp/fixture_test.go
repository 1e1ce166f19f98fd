package lacp_test

import (
	"testing"
	"time"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/lacp"
	"github.com/coppice-net/coppice/protocols/lacp/wire"
	"github.com/coppice-net/coppice/protocols/lag"
)

// A bench is an engine whose member eth0 faces a partner that the test plays.
type bench struct {
	*lacp.Engine

	t         *testing.T
	now       engine.Instant
	config    lacp.Config
	directive lag.Directive
	partner   wire.Info // with no state

	port lacp.PortState
	plan lacp.Plan
	sent []wire.PDU
}

// The states of an active partner with the short timeout, as it comes up.
const (
	outOfSync  = wire.Active | wire.ShortTimeout | wire.Aggregatable
	inSync     = outOfSync | wire.InSync
	collecting = inSync | wire.Collecting
)

// newBench starts with no carrier.
func newBench(t *testing.T) *bench {
	b := &bench{
		Engine: lacp.New(),
		t:      t,
		config: lacp.Config{
			Version: 1, System: lag.System{MAC: lag.MAC{2, 1}}, Key: 1, Fast: true,
			Members: map[string]lacp.Member{"eth0": {}, "eth1": {}},
		},
		partner: wire.Info{System: lag.System{MAC: lag.MAC{2, 2}}, Key: 7, Port: lag.PortID{Number: 9}},
	}
	return b.set(func(*lacp.Config) {})
}

func (b *bench) flush() *bench {
	b.Settle(b.now, b.directive)
	b.plan = b.Plan()
	out := b.Flush(&lag.Directions{})
	b.port = out.Ports[0]
	for _, f := range out.Frames {
		m, _ := wire.Decode(f.Payload)
		if pdu, isPDU := m.(wire.PDU); isPDU && f.Interface == "eth0" {
			b.sent = append(b.sent, pdu)
		}
	}
	return b
}

func (b *bench) set(edit func(*lacp.Config)) *bench {
	edit(&b.config)
	b.SetConfig(b.now, b.config)
	return b.flush()
}

func (b *bench) carrier(up bool) *bench {
	b.SetCarrier(b.now, "eth0", up)
	return b.flush()
}

// secondCarrier brings eth1 up. It never hears a partner, so eth0 has to wait for it.
func (b *bench) secondCarrier() *bench {
	b.SetCarrier(b.now, "eth1", true)
	return b.flush()
}

// hear delivers a PDU from a partner that knows us, unless an edit spoils that.
func (b *bench) hear(state wire.State, edits ...func(*wire.PDU)) *bench {
	pdu := wire.PDU{Version: 1, Actor: b.partner, Partner: b.port.Actor}
	pdu.Actor.State = state
	for _, edit := range edits {
		edit(&pdu)
	}
	b.Receive(b.now, "eth0", pdu.Encode())
	return b.flush()
}

func (b *bench) run(d time.Duration) *bench {
	end := b.now.Add(d)
	for b.Deadline() <= end {
		b.now = b.Deadline()
		b.Advance(b.now)
		b.flush()
	}
	b.now = end
	return b
}

// takeSent returns how many LACPDUs eth0 has sent since it was last called.
func (b *bench) takeSent() int {
	n := len(b.sent)
	b.sent = nil
	return n
}

func expect[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Errorf("%s: got %v, want %v", what, got, want)
	}
}
