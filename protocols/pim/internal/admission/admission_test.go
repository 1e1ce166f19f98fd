package admission

import (
	"testing"
	"time"

	"github.com/coppice-net/coppice/protocols/pim/internal/machinetest"
	"github.com/coppice-net/coppice/protocols/qos"
)

type owner struct {
	machinetest.Recorder

	budget qos.Budget
}

func (o *owner) Budget() qos.Budget { return o.budget }
func (o *owner) RetryAdmission()    { o.Do("retry") }

var link = Link{Name: "lan", MTU: 1500, Reservable: 100, Latency: time.Millisecond, MaxPriority: 40}

func TestEachNeedCanFail(t *testing.T) {
	for option, asked := range map[qos.Option]qos.Request{
		qos.MinBandwidth: {Min: 101},
		qos.MaxBandwidth: {Min: 20, Max: 10},
		qos.PacketSize:   {Size: 1501},
		qos.Latency:      {Latency: time.Millisecond},
		qos.Priority:     {Priority: 41},
	} {
		for _, asked.Continue = range []bool{false, true} {
			var r Reservation
			r.Admit(&owner{budget: qos.Budget{}}, link, asked, 0)
			if r.Faults != option.If(true) || r.Refused == asked.Continue || r.Limit != 0 || r.Priority != 0 || r.Charged > 20 {
				t.Errorf("%v: got %+v", option, r.Grant)
			}
		}
	}
}

func TestTheLinksLatencyIsTakenOffWhatGoesUpstream(t *testing.T) {
	var r Reservation
	r.Admit(&owner{budget: qos.Budget{}}, link, qos.Request{Min: 100, Size: 1500, Latency: 5 * time.Millisecond, Priority: 40}, 0)
	if r.Faults != 0 || r.Upstream != (qos.Request{Min: 100, Size: 1500, Latency: 4 * time.Millisecond, Priority: 40}) {
		t.Errorf("got %+v, and upstream %+v", r.Grant, r.Upstream)
	}
}

func TestBandwidthIsChargedOnceAndGivenBack(t *testing.T) {
	o := &owner{budget: qos.Budget{}}
	var group, source, other Reservation
	group.Admit(o, link, qos.Request{Min: 60}, 0)
	source.Admit(o, link, qos.Request{Min: 50}, group.Protected)
	other.Admit(o, link, qos.Request{Min: 50}, 0)
	o.Run(RetryPeriod)
	if !source.WithGroup || !other.Refused || o.budget["lan"] != 60 || o.Actions() != "retry" {
		t.Fatalf("the source has %+v, the other %+v, and the budget is %v", source.Grant, other.Grant, o.budget)
	}
	group.Admit(o, link, qos.Request{}, 0)
	other.Admit(o, link, qos.Request{Min: 50}, 0)
	if other.Refused || o.budget["lan"] != 50 || o.Timer() != 0 {
		t.Errorf("the other has %+v, and the budget is %v", other.Grant, o.budget)
	}
}
