package mrd

import (
	"encoding/binary"
	"math"
	"net/netip"
	"time"

	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

// The messages travel as IGMP or ICMPv6: §3.2, §4.1 and §5.1.

// A kind is a message's type, less that of an Advertisement.
type kind uint8

const (
	kindAdvertisement kind = iota
	kindSolicitation
	kindTermination
)

const headerLen = 4

var (
	protocols   = [inet.Families]inet.Protocol{inet.IGMP, inet.ICMPv6}
	firstTypes  = [inet.Families]uint8{0x30, 151}
	allSnoopers = [inet.Families]netip.Addr{netip.MustParseAddr("224.0.0.106"), netip.MustParseAddr("ff02::6a")}
)

// Carries reports whether a datagram holds a message of this protocol.
func Carries(d inet.Datagram) bool {
	return d.Protocol == protocols[d.Family()] && len(d.Payload) >= headerLen && kindOf(d) <= kindTermination
}

func kindOf(d inet.Datagram) kind { return kind(d.Payload[0] - firstTypes[d.Family()]) }

// isSolicitation makes the checks of §4.4.
func isSolicitation(d inet.Datagram) bool {
	return Carries(d) && kindOf(d) == kindSolicitation && d.Checksum() == 0 &&
		d.Dst == wire.AllRouters(d.Family()) && (d.Src.Is4() || d.Src.IsLinkLocalUnicast())
}

func advertisement(from netip.Addr, interval time.Duration, m Membership) inet.Datagram {
	body := []byte{0, uint8(interval / time.Second), 0, 0}
	body = binary.BigEndian.AppendUint16(body, uint16(min(m.QueryInterval/time.Second, math.MaxUint16)))
	body = binary.BigEndian.AppendUint16(body, uint16(m.Robustness))
	return toSnoopers(from, kindAdvertisement, body)
}

// termination is padded to the length of other IGMP messages, since Linux's bridge drops
// shorter ones. A receiver ignores the excess (§2).
func termination(from netip.Addr) inet.Datagram {
	return toSnoopers(from, kindTermination, make([]byte, 2*headerLen))
}

func toSnoopers(from netip.Addr, k kind, body []byte) inet.Datagram {
	f := inet.FamilyOf(from)
	body[0] = firstTypes[f] + uint8(k)
	return inet.Datagram{Src: from, Dst: allSnoopers[f], Protocol: protocols[f], TTL: 1, RouterAlert: true, Payload: body}.Seal()
}
