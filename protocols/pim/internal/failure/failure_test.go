package failure

import (
	"net/netip"
	"testing"

	"github.com/coppice-net/coppice/protocols/pim/internal/machinetest"
	"github.com/coppice-net/coppice/protocols/pim/wire"
	"github.com/coppice-net/coppice/protocols/qos"
)

var (
	station = netip.MustParseAddr("192.0.2.1")
	fault   = wire.Fault{Error: qos.Latency}
)

type fixture struct {
	machinetest.Recorder

	agent  *Agent
	report Report
	faults Faults
}

func (f *fixture) PublishFault(_ wire.Fault, s *State) { f.Do("present %v", s != nil) }
func (f *fixture) SendNotice(_ Notice, failed bool)    { f.Do("failed %v", failed) }
func (f *fixture) NoticeSkipped()                      { f.Do("skipped") }

func (f *fixture) UpdateSoon() {
	f.agent.Report(f, &f.report, f.faults)
	f.agent.Flush()
}

func (f *fixture) expect(t *testing.T, want string) {
	t.Helper()
	if got := f.Actions(); got != want {
		t.Errorf("got %q, want %q", got, want)
	}
}

func newFixture() *fixture {
	f := &fixture{}
	f.agent = NewAgent(f.Clock(), f)
	return f
}

func TestAFaultIsRepeatedEachPeriodUntilItPasses(t *testing.T) {
	f := newFixture()
	f.faults.Add(fault, "lan", []netip.Addr{station})
	f.UpdateSoon()
	f.UpdateSoon()
	f.expect(t, "present true; failed true")
	f.Run(2 * Period)
	f.expect(t, "failed true; failed true")
	f.faults = Faults{}
	f.UpdateSoon()
	f.Run(2 * Period)
	f.expect(t, "present false; failed false")
}

func TestAnotherRoutersFaultLastsForTheHoldTime(t *testing.T) {
	f := newFixture()
	for range 2 {
		if err := f.agent.Receive(station, wire.Failure{Fault: fault, Failed: true}); err != nil {
			t.Fatal(err)
		}
		f.Run(HoldTime - 1)
	}
	f.expect(t, "present true")
	f.Run(1)
	f.expect(t, "present false")
}
