package wire

import (
	"slices"
	"time"

	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/internal/octets"
)

// Carries reports whether d holds IGMP or MLD.
func Carries(d inet.Datagram) bool {
	if d.Family() == inet.IPv4 {
		return d.Protocol == inet.IGMP
	}
	return d.Protocol == inet.ICMPv6 && len(d.Payload) > 0 &&
		slices.Contains([]byte{mldQuery, mldV1Report, mldDone, mldV2Report}, d.Payload[0])
}

// Accept decodes a packet that can only have come from the link itself. Unless
// needAlert is set, IGMP gets by without a Router Alert, which many hosts leave out.
func Accept(d inet.Datagram, needAlert bool) (Message, error) {
	mld := d.Family() == inet.IPv6
	switch {
	case d.TTL != 1:
		return nil, inet.DropTTL
	case d.Src.IsMulticast(), d.Src.Is4In6(), mld && !d.Src.IsLinkLocalUnicast():
		return nil, inet.DropSource
	case (mld || needAlert) && !d.RouterAlert:
		return nil, inet.DropRouterAlert
	}
	return Decode(d)
}

// Decode returns the message in d. Its error is an [inet.Drop].
func Decode(d inet.Datagram) (Message, error) {
	switch {
	case !Carries(d):
		return nil, inet.DropUnsupported
	case d.Fragment, len(d.Payload) < 8:
		return nil, inet.DropMalformed
	case d.Checksum() != 0:
		return nil, inet.DropChecksum
	}
	r := octets.NewReader(d.Payload)
	decode := decodeIGMP
	if d.Family() == inet.IPv6 {
		decode = decodeMLD
	}
	m := decode(r)
	switch {
	case m == nil:
		return nil, inet.DropUnsupported
	case r.Short():
		return nil, inet.DropMalformed
	}
	return m, nil
}

func decodeIGMP(r *octets.Reader) Message {
	kind, code, _ := r.Uint8(), r.Uint8(), r.Uint16()
	if kind == igmpV3Report {
		return decodeReport(r, inet.IPv4)
	}
	group := r.Addr(inet.IPv4)
	switch kind {
	case igmpV1Report:
		return OldReport{Version: V1, Group: group}
	case igmpV2Report:
		return OldReport{Version: V2, Group: group}
	case igmpLeave:
		return Leave{Group: group}
	case igmpQuery: // the length tells the version: RFC 9776 §7.1
		switch {
		case r.Len() > 0:
			return decodeQueryTail(r, Query{Group: group, MaxResponse: decodeTime(uint16(code), shortCode, igmpTimeUnit)})
		case code == 0: // RFC 1112 has the group field ignored
			return Query{Version: V1, Group: inet.IPv4.Zero(), MaxResponse: v1MaxResponse}
		}
		return Query{Version: V2, Group: group, MaxResponse: time.Duration(code) * igmpTimeUnit}
	}
	return nil
}

func decodeMLD(r *octets.Reader) Message {
	kind, _, _ := r.Uint8(), r.Uint8(), r.Uint16()
	if kind == mldV2Report {
		return decodeReport(r, inet.IPv6)
	}
	code, _, group := r.Uint16(), r.Uint16(), r.Addr(inet.IPv6)
	switch {
	case kind == mldV1Report:
		return OldReport{Version: V2, Group: group}
	case kind == mldDone:
		return Leave{Group: group}
	case r.Len() > 0:
		return decodeQueryTail(r, Query{Group: group, MaxResponse: decodeTime(code, longCode, time.Millisecond)})
	}
	return Query{Version: V2, Group: group, MaxResponse: time.Duration(code) * time.Millisecond}
}

func decodeQueryTail(r *octets.Reader, q Query) Query {
	flags := r.Uint8()
	q.Version = V3
	q.Suppress = flags&suppressFlag != 0
	q.Robustness = flags & maxRobustness
	q.Interval = decodeTime(uint16(r.Uint8()), shortCode, time.Second)
	q.Sources = r.Addrs(inet.FamilyOf(q.Group), int(r.Uint16()))
	return q
}

func decodeReport(r *octets.Reader, f inet.Family) Report {
	_, count := r.Uint16(), int(r.Uint16())
	records := slices.Grow([]Record(nil), min(count, r.Len()/(4+f.AddrLen())))
	for ; count > 0 && !r.Short(); count-- {
		kind, auxWords, sources := RecordType(r.Uint8()), int(r.Uint8()), int(r.Uint16())
		record := Record{Type: kind, Group: r.Addr(f), Sources: r.Addrs(f, sources)}
		if auxWords > 0 {
			record.Aux = r.Bytes(4 * auxWords)
		}
		records = append(records, record)
	}
	return Report{Records: records}
}
