// Package wire is the codec for IGMP (RFC 1112, 2236, 9776) and MLD (RFC 2710,
// 9777), with Coppice's dual record types. The two protocols differ only in
// layout, so they share one set of messages.
package wire

import (
	"cmp"
	"net/netip"
	"time"
)

// Version is a protocol version in IGMP's numbering.
type Version uint8

// MLDv1 is V2 and MLDv2 is V3.
const (
	V1 Version = 1 + iota
	V2
	V3
)

// A Message is a [Query], [Report], [OldReport] or [Leave].
type Message interface {
	encode(from netip.Addr) (to netip.Addr, body []byte)
}

// A Query asks about everything, one group, or some sources of a group.
type Query struct {
	Version     Version
	Group       netip.Addr // unspecified in a general query
	MaxResponse time.Duration

	// From version 3 on.
	Sources    []netip.Addr
	Suppress   bool // routers are to leave their timers alone
	Robustness uint8
	Interval   time.Duration
}

// A Report is a version 3 report.
type Report struct {
	Records []Record
}

// An OldReport is a version 1 or 2 report.
type OldReport struct {
	Version Version
	Group   netip.Addr
}

// A Leave is IGMPv2's Leave Group or MLDv1's Done.
type Leave struct {
	Group netip.Addr
}

// A Record is one group record of a report.
type Record struct {
	Type    RecordType
	Group   netip.Addr
	Sources []netip.Addr
	Aux     []byte // a multiple of four octets
}

// RecordType says what a record does.
type RecordType uint8

// Types 1 to 6 are those of RFC 9776 §4.2.13. The others change one of a dual
// host's two records.
const (
	IsInclude RecordType = 1 + iota
	IsExclude
	ToInclude
	ToExclude
	Allow
	Block
	DeleteExclude
	AllowInclude
	BlockInclude
	AllowExclude
	BlockExclude
)

// IsStandardChange reports whether t describes a change of a merged record.
func (t RecordType) IsStandardChange() bool { return t >= ToInclude && t <= Block }

// IsDualChange reports whether t describes a change of a dual record.
func (t RecordType) IsDualChange() bool { return t >= DeleteExclude && t <= BlockExclude }

// Message types.
const (
	igmpQuery    = 0x11
	igmpV1Report = 0x12
	igmpV2Report = 0x16
	igmpLeave    = 0x17
	igmpV3Report = 0x22

	mldQuery    = 130
	mldV1Report = 131
	mldDone     = 132
	mldV2Report = 143
)

const (
	igmpTimeUnit = 100 * time.Millisecond
	// v1MaxResponse is what a version 1 query's zero stands for (RFC 9776 §7.2.1).
	v1MaxResponse = 10 * time.Second

	suppressFlag  = 0x08
	maxRobustness = 7
)

// Widths of the mantissa in the 8-bit and 16-bit time codes.
const (
	shortCode = 4
	longCode  = 12
)

// decodeTime reads the floating-point code of RFC 9776 §4.1.1 and RFC 9777 §5.1.3.
func decodeTime(code uint16, mantissa uint, unit time.Duration) time.Duration {
	value := int64(code)
	if code >= 1<<(mantissa+3) {
		exponent := code >> mantissa & 7
		value = (value&(1<<mantissa-1) | 1<<mantissa) << (exponent + 3)
	}
	return time.Duration(value) * unit
}

// encodeTime rounds down to a value that the code can hold.
func encodeTime(d time.Duration, mantissa uint, unit time.Duration) uint16 {
	value := uint64(d / unit)
	if value < 1<<(mantissa+3) {
		return uint16(value)
	}
	for exponent := range uint64(8) {
		if m := value >> (exponent + 3); m < 2<<mantissa {
			return uint16((8|exponent)<<mantissa | m&(1<<mantissa-1))
		}
	}
	return uint16(1<<(mantissa+4) - 1)
}

// maxQueryRounds bounds the silence of a querier that others will bear. A query can announce 62 hours.
const maxQueryRounds = 15 * time.Minute

// AdoptedInterval returns the query's Interval as a listener or another router takes it
// over, given its own settings. One that is longer than its own is bounded, so that a
// querier that goes away is replaced in reasonable time.
func (q Query) AdoptedInterval(own time.Duration, robustness uint8) time.Duration {
	rounds := time.Duration(cmp.Or(q.Robustness, robustness, 1))
	return min(q.Interval, max(own, maxQueryRounds/rounds))
}
