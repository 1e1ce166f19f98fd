package wire

import (
	"cmp"
	"fmt"
	"strconv"
)

// Code is a Forwarding Code.
type Code uint8

// The codes of §3.2.4.
const (
	NoError       Code = 0x00
	WrongIf       Code = 0x01
	PruneSent     Code = 0x02
	PruneReceived Code = 0x03
	Scoped        Code = 0x04
	NoRoute       Code = 0x05
	WrongLastHop  Code = 0x06
	NotForwarding Code = 0x07
	ReachedRP     Code = 0x08
	RPFIf         Code = 0x09
	NoMulticast   Code = 0x0a
	InfoHidden    Code = 0x0b
	ReachedGW     Code = 0x0c
	UnknownQuery  Code = 0x0d
	FatalError    Code = 0x80
	NoSpace       Code = 0x81
	AdminProhib   Code = 0x83
)

var codeNames = map[Code]string{
	NoError: "NO_ERROR", WrongIf: "WRONG_IF", PruneSent: "PRUNE_SENT", PruneReceived: "PRUNE_RCVD", Scoped: "SCOPED",
	NoRoute: "NO_ROUTE", WrongLastHop: "WRONG_LAST_HOP", NotForwarding: "NOT_FORWARDING", ReachedRP: "REACHED_RP",
	RPFIf: "RPF_IF", NoMulticast: "NO_MULTICAST", InfoHidden: "INFO_HIDDEN", ReachedGW: "REACHED_GW",
	UnknownQuery: "UNKNOWN_QUERY", FatalError: "FATAL_ERROR", NoSpace: "NO_SPACE", AdminProhib: "ADMIN_PROHIB",
}

// String returns the RFC's name, or else the number.
func (c Code) String() string { return cmp.Or(codeNames[c], fmt.Sprintf("0x%02X", uint8(c))) }

// Ends reports whether a router that gives the code passes no Request on (§4.2.2, §5.8.2).
func (c Code) Ends() bool {
	switch c {
	case WrongIf, NoRoute, WrongLastHop, ReachedRP, RPFIf, NoMulticast, UnknownQuery:
		return true
	default:
		return c >= FatalError && c != NoSpace
	}
}

// UnicastProtocol is an IANAipRouteProtocol of the IANA-RTPROTO-MIB. Zero is unknown.
type UnicastProtocol uint16

// The protocols that a Linux route may name.
const (
	OtherProtocol UnicastProtocol = 1
	Connected     UnicastProtocol = 2
	Static        UnicastProtocol = 3
	RIP           UnicastProtocol = 8
	ISIS          UnicastProtocol = 9
	OSPF          UnicastProtocol = 13
	BGP           UnicastProtocol = 14
)

var unicastNames = map[UnicastProtocol]string{
	0: "unknown", OtherProtocol: "other", Connected: "connected", Static: "static", RIP: "RIP", ISIS: "IS-IS", OSPF: "OSPF", BGP: "BGP",
}

// String returns a name, or else the number.
func (p UnicastProtocol) String() string { return cmp.Or(unicastNames[p], strconv.Itoa(int(p))) }

// MulticastProtocol is an IANAipMRouteProtocol of the IANA-RTPROTO-MIB. Zero is unknown.
type MulticastProtocol uint16

// The protocols that Coppice has. Bidirectional PIM has no number, and counts as sparse mode.
const (
	PIMSparse MulticastProtocol = 8
	PIMDense  MulticastProtocol = 9
	IGMPOnly  MulticastProtocol = 10
)

var multicastNames = map[MulticastProtocol]string{0: "unknown", PIMSparse: "PIM-SM", PIMDense: "PIM-DM", IGMPOnly: "proxy"}

// String returns a name, or else the number.
func (p MulticastProtocol) String() string { return cmp.Or(multicastNames[p], strconv.Itoa(int(p))) }
