package lacp_test

import (
	"testing"
	"time"

	"github.com/coppice-net/coppice/protocols/lacp"
	"github.com/coppice-net/coppice/protocols/lacp/wire"
)

// A state of the Periodic machine shows in how many LACPDUs it sends in a minute.
const (
	noPeriodic   = 0
	fastPeriodic = 60
	slowPeriodic = 2
)

// rate is measured once the last event has had its effect, and before any partner expires.
func (b *bench) rate() int {
	b.run(5 * time.Second).takeSent()
	return b.run(time.Minute).takeSent()
}

func TestPeriodicMachine(t *testing.T) {
	const (
		activeFast  = collecting
		activeSlow  = collecting &^ wire.ShortTimeout
		passiveFast = collecting &^ wire.Active
	)
	states := []struct {
		name    string
		partner wire.State
	}{{"NO_PERIODIC", passiveFast}, {"FAST_PERIODIC", activeFast}, {"SLOW_PERIODIC", activeSlow}}
	// This end is passive. Each row has the next state from each of those.
	for _, row := range []struct {
		event string
		do    func(*bench)
		next  [3]int
	}{
		{"nothing", func(*bench) {}, [...]int{noPeriodic, fastPeriodic, slowPeriodic}},
		{"partner has the short timeout", func(b *bench) { b.hear(activeFast) }, [...]int{fastPeriodic, fastPeriodic, fastPeriodic}},
		{"partner has the long timeout", func(b *bench) { b.hear(activeSlow) }, [...]int{slowPeriodic, slowPeriodic, slowPeriodic}},
		{"both passive", func(b *bench) { b.hear(passiveFast) }, [...]int{noPeriodic, noPeriodic, noPeriodic}},
		{"made active", func(b *bench) { b.set(func(c *lacp.Config) { c.Passive = false }) }, [...]int{fastPeriodic, fastPeriodic, slowPeriodic}},
		{"port disabled", func(b *bench) { b.carrier(false) }, [...]int{noPeriodic, noPeriodic, noPeriodic}},
		{"LACP disabled", func(b *bench) { b.set(func(c *lacp.Config) { c.Static = true }) }, [...]int{noPeriodic, noPeriodic, noPeriodic}},
		{"partner is forgotten", func(b *bench) { b.run(93 * time.Second) }, [...]int{noPeriodic, noPeriodic, noPeriodic}},
		{
			"made active, and partner is forgotten", func(b *bench) { b.set(func(c *lacp.Config) { c.Passive = false }).run(93 * time.Second) },
			[...]int{fastPeriodic, fastPeriodic, fastPeriodic},
		},
	} {
		for from, state := range states {
			t.Run(state.name+"/"+row.event, func(t *testing.T) {
				b := newBench(t).set(func(c *lacp.Config) { c.Passive, c.Fast = true, false })
				b.carrier(true).hear(state.partner).run(5 * time.Second)
				row.do(b)
				expect(t, "LACPDUs in a minute", b.rate(), row.next[from])
			})
		}
	}
}

func TestAPartnerThatExpiresGetsTheFastRate(t *testing.T) {
	b := newBench(t).carrier(true).hear(collecting &^ wire.ShortTimeout).run(3 * time.Second)
	b.takeSent()
	expect(t, "LACPDUs while expired", b.run(2*time.Second).takeSent(), 2)
}

func TestAChangeIsSentAsSoonAsTheRateLimitAllows(t *testing.T) {
	b := newBench(t).set(func(c *lacp.Config) { c.Fast = false })
	b.carrier(true).hear(collecting &^ wire.ShortTimeout).run(5 * time.Second)
	b.takeSent()
	for range 5 {
		b.set(func(c *lacp.Config) { c.Key++ })
	}
	expect(t, "sent at once", b.takeSent(), 3)
	b.run(time.Second)
	if len(b.sent) != 1 || b.sent[0].Actor.Key != b.config.Key {
		t.Errorf("then sent %+v, want one PDU with key %d", b.sent, b.config.Key)
	}
}

func TestChurnIsReportedAfterAMinuteOutOfSync(t *testing.T) {
	b := newBench(t).set(func(c *lacp.Config) { c.Fast = false }).carrier(true).hear(outOfSync)
	churn := func() [2]bool { return [2]bool{b.port.ActorChurn, b.port.PartnerChurn} }
	b.run(time.Minute - 1)
	expect(t, "within a minute", churn(), [2]bool{false, false})
	b.run(1)
	expect(t, "after it", churn(), [2]bool{false, true})
	b.hear(inSync).set(func(c *lacp.Config) { c.MinLinks = 2 })
	expect(t, "partner in sync", churn(), [2]bool{false, false})
	b.run(time.Minute)
	expect(t, "standing by for a minute", churn(), [2]bool{true, false})
}
