package wire

import (
	"net/netip"
	"time"
)

// The messages of dense mode: RFC 3973 §4.7.8 to §4.7.10.

const (
	prunedBit         = 0x80
	pruneNowBit       = 0x40
	assertOverrideBit = 0x20
)

// A Graft undoes a Prune. It goes to one neighbour, and has only Joins.
type Graft JoinPrune

// A GraftAck repeats the entries of a [Graft].
type GraftAck JoinPrune

// Type returns [TypeGraft].
func (Graft) Type() Type { return TypeGraft }

// Type returns [TypeGraftAck].
func (GraftAck) Type() Type { return TypeGraftAck }

func (m Graft) appendBody(b []byte) []byte    { return JoinPrune(m).appendBody(b) }
func (m GraftAck) appendBody(b []byte) []byte { return JoinPrune(m).appendBody(b) }

// A StateRefresh goes down a source's tree, pruned branches too, and stands for an Assert.
type StateRefresh struct {
	Group, Source, Originator netip.Addr
	Metric                    Metric
	MaskLen, TTL              uint8
	Pruned                    bool
	PruneNow, AssertOverride  bool // for routers that follow the drafts
	Interval                  time.Duration
}

// Type returns [TypeStateRefresh].
func (StateRefresh) Type() Type { return TypeStateRefresh }

func (m StateRefresh) appendBody(b []byte) []byte {
	b = appendUnicast(appendUnicast(appendGroup(b, netip.PrefixFrom(m.Group, m.Group.BitLen())), m.Source), m.Originator)
	flags := flag(m.Pruned, prunedBit) | flag(m.PruneNow, pruneNowBit) | flag(m.AssertOverride, assertOverrideBit)
	return append(appendMetric(b, m.Metric), m.MaskLen, m.TTL, flags, byte(m.Interval/time.Second))
}

func (r *reader) stateRefresh() Message {
	group := r.group()
	r.require(group.IsSingleIP())
	m := StateRefresh{Group: group.Addr(), Source: r.unicast(), Originator: r.unicast(), Metric: r.metric(), MaskLen: r.Uint8(), TTL: r.Uint8()}
	flags := r.Uint8()
	m.Pruned, m.PruneNow, m.AssertOverride = flags&prunedBit != 0, flags&pruneNowBit != 0, flags&assertOverrideBit != 0
	m.Interval = time.Duration(r.Uint8()) * time.Second
	return m
}
