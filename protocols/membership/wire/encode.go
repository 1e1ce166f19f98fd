package wire

import (
	"encoding/binary"
	"math"
	"net/netip"
	"time"

	"github.com/coppice-net/coppice/protocols/inet"
)

var (
	allSystems   = [inet.Families]netip.Addr{netip.MustParseAddr("224.0.0.1"), netip.MustParseAddr("ff02::1")}
	allRouters   = [inet.Families]netip.Addr{netip.MustParseAddr("224.0.0.2"), netip.MustParseAddr("ff02::2")}
	allV3Routers = [inet.Families]netip.Addr{netip.MustParseAddr("224.0.0.22"), netip.MustParseAddr("ff02::16")}
)

// AllRouters returns the group to which leaves go, and the solicitations of RFC 4286.
func AllRouters(f inet.Family) netip.Addr { return allRouters[f] }

// AllV3Routers returns the group to which the reports of IGMPv3 or MLDv2 go.
func AllV3Routers(f inet.Family) netip.Addr { return allV3Routers[f] }

// Encode returns the datagram that carries m, as IGMP or MLD by the family of
// the sender's address.
func Encode(from netip.Addr, m Message) inet.Datagram {
	d := inet.Datagram{Src: from, Protocol: inet.IGMP, TTL: 1, RouterAlert: true}
	if from.Is6() {
		d.Protocol = inet.ICMPv6
	}
	d.Dst, d.Payload = m.encode(from)
	return d.Seal()
}

// MaxQuerySources returns how many sources fit in a query on a link.
func MaxQuerySources(f inet.Family, mtu int) int {
	fixed := 12
	if f == inet.IPv6 {
		fixed = 28
	}
	return max(1, (min(mtu, math.MaxUint16)-f.HeaderLen(true)-fixed)/f.AddrLen())
}

// head starts every message but a version 3 report.
func head(igmpType, mldType byte, code uint16, group netip.Addr) []byte {
	if group.Is4() {
		return inet.AppendAddrs([]byte{igmpType, byte(code), 0, 0}, group)
	}
	return inet.AppendAddrs([]byte{mldType, 0, 0, 0, byte(code >> 8), byte(code), 0, 0}, group)
}

func (q Query) encode(from netip.Addr) (netip.Addr, []byte) {
	to := q.Group
	if to.IsUnspecified() {
		to = allSystems[inet.FamilyOf(from)]
	}
	b := head(igmpQuery, mldQuery, q.responseCode(), q.Group)
	if q.Version < V3 {
		return to, b
	}
	var flags byte
	if q.Robustness <= maxRobustness { // otherwise zero: RFC 9776 §4.1.6
		flags = q.Robustness
	}
	if q.Suppress {
		flags |= suppressFlag
	}
	b = append(b, flags, byte(encodeTime(q.Interval, shortCode, time.Second)))
	b = binary.BigEndian.AppendUint16(b, uint16(len(q.Sources)))
	return to, inet.AppendAddrs(b, q.Sources...)
}

func (q Query) responseCode() uint16 {
	switch igmp := q.Group.Is4(); {
	case q.Version == V1:
		return 0
	case q.Version == V2 && igmp:
		return uint16(min(max(q.MaxResponse/igmpTimeUnit, 1), math.MaxUint8))
	case q.Version == V2:
		return uint16(min(q.MaxResponse.Milliseconds(), math.MaxUint16))
	case igmp:
		return encodeTime(q.MaxResponse, shortCode, igmpTimeUnit)
	}
	return encodeTime(q.MaxResponse, longCode, time.Millisecond)
}

func (r Report) encode(from netip.Addr) (netip.Addr, []byte) {
	b := []byte{igmpV3Report, 0, 0, 0, 0, 0}
	if from.Is6() {
		b[0] = mldV2Report
	}
	b = binary.BigEndian.AppendUint16(b, uint16(len(r.Records)))
	for _, record := range r.Records {
		b = append(b, byte(record.Type), byte(len(record.Aux)/4))
		b = binary.BigEndian.AppendUint16(b, uint16(len(record.Sources)))
		b = inet.AppendAddrs(b, record.Group)
		b = inet.AppendAddrs(b, record.Sources...)
		b = append(b, record.Aux...)
	}
	return allV3Routers[inet.FamilyOf(from)], b
}

func (r OldReport) encode(netip.Addr) (netip.Addr, []byte) {
	if r.Version == V1 {
		return r.Group, head(igmpV1Report, mldV1Report, 0, r.Group)
	}
	return r.Group, head(igmpV2Report, mldV1Report, 0, r.Group)
}

func (l Leave) encode(from netip.Addr) (netip.Addr, []byte) {
	return allRouters[inet.FamilyOf(from)], head(igmpLeave, mldDone, 0, l.Group)
}
