package membership

import (
	"cmp"
	"time"
)

// The derived variables of §8. Those of the election are in querier.go.

// membershipInterval is the Group Membership Interval, GMI (§8.4).
func (i *iface) membershipInterval() time.Duration {
	return cmp.Or(i.relearnInterval, i.querier.queryRounds()+2*i.config.ResponseInterval)
}

// olderHostInterval is the Older Host Present Interval (§8.13).
func (i *iface) olderHostInterval() time.Duration {
	return cmp.Or(i.relearnInterval, i.querier.queryRounds()+i.config.ResponseInterval)
}

// lastMemberCount is the Last Member Query Count (§8.9).
func (i *iface) lastMemberCount() uint8 {
	return cmp.Or(i.config.LastMemberCount, i.querier.robustness())
}

// lastMemberTime is the Last Member Query Time, LMQT (§8.10).
func (i *iface) lastMemberTime() time.Duration {
	return time.Duration(i.lastMemberCount()) * i.config.LastMemberInterval
}
