package backup

import (
	"math"

	"github.com/coppice-net/coppice/protocols/pim/internal/assert"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// A claim must win, also against an earlier claim. So standbys keep the best metrics for
// claims: those with preference 0 and a cost below claimCosts. Each claim takes the next
// lower cost.
const claimCosts = 1 << 30

// Ordinary returns the metric with which a standby asserts when it makes no claim.
func Ordinary(m wire.Metric) wire.Metric {
	if m.Preference == 0 {
		m.Cost = min(m.Cost, math.MaxUint32-claimCosts) + claimCosts
	}
	return m
}

// firstClaim is the best metric of all if some router does not keep to that rule.
func firstClaim(allStandBy bool) wire.Metric {
	if allStandBy {
		return wire.Metric{Cost: claimCosts - 1}
	}
	return wire.Metric{}
}

// outbid returns a claim that beats a rival's metric, if any can.
func outbid(claim, rival wire.Metric) wire.Metric {
	if !beats(claim, rival) {
		claim.Cost = max(rival.Cost, 1) - 1
	}
	return claim
}

func beats(a, b wire.Metric) bool { return assert.Metric{Metric: a}.Beats(assert.Metric{Metric: b}) }
