package failure

import (
	"maps"
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim/wire"
	"github.com/coppice-net/coppice/protocols/qos"
)

// A receivedFault is another router's. It may be told in both ways at once, and lasts
// until the last of them ends.
type receivedFault struct {
	state  State
	routed timer.Timer // runs while a routed message holds
	holds  int         // the calls of Hold that have had no Release
}

// A need is one option of a channel's request.
type need struct {
	channel inet.Channel
	option  qos.Option
}

// Receive handles a message that was routed to us. Its error is [inet.DropLimit].
func (a *Agent) Receive(from netip.Addr, m wire.Failure) error {
	if !m.Failed {
		a.endRouted(m.Fault)
		return nil
	}
	r, err := a.obtain(from, m.Fault)
	if err != nil {
		return err
	}
	if !r.routed.Running() && r.state.From != from { // the router at fault says more than the neighbour that passed it on
		r.state.From = from
		a.owner.PublishFault(m.Fault, new(r.state))
	}
	a.clock.Start(&r.routed, HoldTime, func() { a.endRouted(m.Fault) })
	return nil
}

// Hold keeps a fault that came hop by hop, until [Agent.Release]. Its error is [inet.DropLimit].
func (a *Agent) Hold(from netip.Addr, f wire.Fault) error {
	r, err := a.obtain(from, f)
	if err != nil {
		return err
	}
	r.holds++
	return nil
}

// Release undoes one [Agent.Hold].
func (a *Agent) Release(f wire.Fault) {
	a.received[f].holds--
	a.forgetIfEnded(f)
}

// Concerns reports whether another router cannot meet one of some needs of a channel.
func (a *Agent) Concerns(c inet.Channel, options qos.Options) bool {
	for option := range options.All {
		if a.unmet[need{c, option}] > 0 {
			return true
		}
	}
	return false
}

// ForgetReceived forgets every message that was routed to us.
func (a *Agent) ForgetReceived() {
	for _, f := range slices.SortedFunc(maps.Keys(a.received), Compare) {
		a.endRouted(f)
	}
}

func (a *Agent) obtain(from netip.Addr, f wire.Fault) (*receivedFault, error) {
	if r := a.received[f]; r != nil {
		return r, nil
	}
	if len(a.received) >= maxReceived {
		return nil, inet.DropLimit
	}
	r := &receivedFault{state: State{From: from, Since: a.clock.Now()}}
	a.received[f] = r
	a.owner.PublishFault(f, new(r.state))
	n := need{f.Channel, f.Error}
	a.unmet[n]++
	if a.unmet[n] == 1 {
		a.ChannelChanged(f.Channel)
	}
	return r, nil
}

func (a *Agent) endRouted(f wire.Fault) {
	if r := a.received[f]; r != nil {
		a.clock.Stop(&r.routed)
		a.forgetIfEnded(f)
	}
}

func (a *Agent) forgetIfEnded(f wire.Fault) {
	r := a.received[f]
	if r.routed.Running() || r.holds > 0 {
		return
	}
	delete(a.received, f)
	a.owner.PublishFault(f, nil)
	n := need{f.Channel, f.Error}
	a.unmet[n]--
	if a.unmet[n] == 0 {
		delete(a.unmet, n)
		a.ChannelChanged(f.Channel)
	}
}
