package aggregate

import (
	"context"
	"maps"
	"time"

	"github.com/safchain/ethtool"
)

// These bound how long frames go to a dead link. The kernel may take a second to announce
// the loss of carrier on anything but a port of its own bonds.
const (
	pollPeriod = 10 * time.Millisecond
	// backupPollPeriod is for an active-backup aggregate, which must fail over within 10 ms.
	backupPollPeriod = 3 * time.Millisecond
)

// A pollList is the interfaces whose loss of carrier must be known at once, and how often to ask.
type pollList struct {
	names  []string
	period time.Duration
}

func (c Config) pollList() pollList {
	list := pollList{period: pollPeriod}
	for _, a := range c {
		list.names = append(list.names, a.Interfaces()...)
		if a.Portal != nil {
			list.names = append(list.names, a.Uplinks...)
		}
	}
	if c.hasActiveBackup() {
		list.period = backupPollPeriod
	}
	return list
}

// A carrierPoller asks the drivers of some interfaces for their carrier.
type carrierPoller struct {
	cards *ethtool.Ethtool
	lists chan pollList
}

func newCarrierPoller(cards *ethtool.Ethtool) *carrierPoller {
	return &carrierPoller{cards, make(chan pollList, 1)}
}

// setList replaces any list that run has not taken yet. It is for one goroutine at a time.
func (p *carrierPoller) setList(list pollList) {
	select {
	case <-p.lists:
	default:
	}
	p.lists <- list
}

// run sends the interfaces with no carrier, whenever they change.
func (p *carrierPoller) run(ctx context.Context, changes chan<- map[string]bool) {
	var list pollList
	var reported map[string]bool
	tick := time.NewTimer(0)
	for {
		select {
		case <-ctx.Done():
			return
		case list = <-p.lists:
		case <-tick.C:
		}
		lost := map[string]bool{}
		for _, name := range list.names {
			up, err := p.cards.LinkState(name)
			if err == nil && up == 0 {
				lost[name] = true
			}
		}
		if !maps.Equal(lost, reported) {
			select {
			case changes <- lost:
				reported = lost
			case <-ctx.Done():
			}
		}
		if len(list.names) > 0 {
			tick.Reset(list.period)
		}
	}
}
