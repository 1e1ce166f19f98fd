package aggregate

import (
	"context"
	"maps"
	"time"

	"github.com/safchain/ethtool"
)

// pollPeriod bounds how long frames go to a dead link. The kernel may take a second
// to announce the loss of carrier on anything but a port of its own bonds.
const pollPeriod = 10 * time.Millisecond

// A carrierPoller asks the drivers of some interfaces for their carrier.
type carrierPoller struct {
	cards *ethtool.Ethtool
	names chan []string
}

func newCarrierPoller(cards *ethtool.Ethtool) *carrierPoller {
	return &carrierPoller{cards, make(chan []string, 1)}
}

// setNames replaces any list that run has not taken yet. It is for one goroutine at a time.
func (p *carrierPoller) setNames(names []string) {
	select {
	case <-p.names:
	default:
	}
	p.names <- names
}

// run sends the interfaces with no carrier, whenever they change.
func (p *carrierPoller) run(ctx context.Context, changes chan<- map[string]bool) {
	var names []string
	var reported map[string]bool
	tick := time.NewTimer(0)
	for {
		select {
		case <-ctx.Done():
			return
		case names = <-p.names:
		case <-tick.C:
		}
		lost := map[string]bool{}
		for _, name := range names {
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
		if len(names) > 0 {
			tick.Reset(pollPeriod)
		}
	}
}
