package announce

import (
	"encoding/binary"
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/protocols/inet"
)

// The EtherTypes.
const (
	typeIPv4 = 0x0800
	typeARP  = 0x0806
	typeRARP = 0x8035
	typeIPv6 = 0x86dd
)

var (
	broadcast = [6]byte{0xff, 0xff, 0xff, 0xff, 0xff, 0xff}
	// These are the addresses of 224.0.0.1 and ff02::1 (RFC 1112 §6.4, RFC 2464 §7).
	allHosts = [inet.Families][6]byte{{0x01, 0x00, 0x5e, 0, 0, 1}, {0x33, 0x33, 0, 0, 0, 1}}
)

// A Tag is a VLAN's.
type Tag struct {
	Type, VID uint16
}

// QueryFrame returns [Query] in a frame, whose tags are given from the outermost in.
func QueryFrame(f inet.Family, from [6]byte, tags []Tag) []byte {
	etherType := [inet.Families]uint16{typeIPv4, typeIPv6}[f]
	return frame(allHosts[f], from, tags, etherType, Query(f).Marshal())
}

// Station returns a RARP request (RFC 903). It shows the switches where a MAC address is,
// even if its interface has no IP address.
func Station(mac [6]byte) []byte {
	const requestReverse = 3
	return frame(broadcast, mac, nil, typeRARP, arp(requestReverse, mac, mac, netip.IPv4Unspecified()))
}

// Address returns an ARP Announcement (RFC 5227 §2.3), or an unsolicited Neighbor Advertisement
// (RFC 4861 §7.2.6). A router must say that it is one, or hosts drop it as their default router.
func Address(mac [6]byte, addr netip.Addr, router bool) []byte {
	if addr.Is4() {
		const request = 1
		return frame(broadcast, mac, nil, typeARP, arp(request, mac, [6]byte{}, addr))
	}
	const advertisement, routerFlag, overrideFlag, targetAddressOption = 136, 0x80, 0x20, 2
	flags := byte(overrideFlag)
	if router {
		flags |= routerFlag
	}
	message := slices.Concat([]byte{advertisement, 0, 0, 0, flags, 0, 0, 0}, addr.AsSlice(), []byte{targetAddressOption, 1}, mac[:])
	d := inet.Datagram{Src: addr, Dst: netip.IPv6LinkLocalAllNodes(), Protocol: inet.ICMPv6, TTL: 255, Payload: message}
	return frame(allHosts[inet.IPv6], mac, nil, typeIPv6, d.Seal().Marshal())
}

// arp returns a packet of RFC 826, in which the sender and the target have the same IP address.
func arp(operation byte, sender, target [6]byte, addr netip.Addr) []byte {
	const ethernet = 1
	head := []byte{0, ethernet, typeIPv4 >> 8, typeIPv4 & 0xff, 6, 4, 0, operation}
	return slices.Concat(head, sender[:], addr.AsSlice(), target[:], addr.AsSlice())
}

func frame(to, from [6]byte, tags []Tag, etherType uint16, payload []byte) []byte {
	b := slices.Concat(to[:], from[:])
	for _, tag := range tags {
		b = binary.BigEndian.AppendUint16(b, tag.Type)
		b = binary.BigEndian.AppendUint16(b, tag.VID)
	}
	b = binary.BigEndian.AppendUint16(b, etherType)
	return append(b, payload...)
}
