package wire

import (
	"encoding/binary"
	"math"
	"net/netip"
)

const assertRPTBit = 1 << 31

// Assert is the message of RFC 7761 §4.9.6.
type Assert struct {
	Group, Source netip.Addr
	Metric        Metric
}

// A Metric is how good a router's route to a source is. Lower is better.
type Metric struct {
	RPT        bool
	Preference uint32 // 31 bits
	Cost       uint32
}

// InfiniteMetric returns the metric of an AssertCancel.
func InfiniteMetric() Metric {
	return Metric{RPT: true, Preference: math.MaxInt32, Cost: math.MaxUint32}
}

// Type returns [TypeAssert].
func (Assert) Type() Type { return TypeAssert }

func (m Assert) appendBody(b []byte) []byte {
	b = appendUnicast(appendGroup(b, netip.PrefixFrom(m.Group, m.Group.BitLen())), m.Source)
	return appendMetric(b, m.Metric)
}

func appendMetric(b []byte, m Metric) []byte {
	first := m.Preference &^ assertRPTBit
	if m.RPT {
		first |= assertRPTBit
	}
	return binary.BigEndian.AppendUint32(binary.BigEndian.AppendUint32(b, first), m.Cost)
}

func (r *reader) metric() Metric {
	first := r.Uint32()
	return Metric{RPT: first&assertRPTBit != 0, Preference: first &^ assertRPTBit, Cost: r.Uint32()}
}

func (r *reader) assert() Message {
	group := r.group()
	r.require(group.IsSingleIP())
	return Assert{Group: group.Addr(), Source: r.unicast(), Metric: r.metric()}
}
