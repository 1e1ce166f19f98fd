package msdp

import (
	"net/netip"
	"time"

	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
)

// AdvertisementPeriod is the time in which each entry of the cache is sent once (§5.1).
const AdvertisementPeriod = time.Minute

// Config holds the settings. With no peers the engine holds nothing.
type Config struct {
	Peers map[netip.Addr]PeerConfig
	// Originator, if it is set, stands for the RP in our own Source-Actives. The members
	// of an anycast set each need their own (RFC 3446 §3.1.3).
	Originator netip.Addr
	// FirstPacket puts a new source's first packet inside its Source-Active (§8).
	FirstPacket bool
	// CacheTime is how long an entry lasts with no Source-Active: SG-State-Period of §5.3.
	CacheTime time.Duration
	// SSM holds groups that have no RP, and whose entries are refused.
	SSM inet.Ranges
	// Boundaries are by interface. Each filters the peers to which the route leads across it (§7).
	Boundaries map[string]forwarding.Boundary
}

// DefaultConfig returns the defaults, with no peers.
func DefaultConfig() Config {
	return Config{FirstPacket: true, CacheTime: 210 * time.Second, SSM: inet.SSMRanges(inet.IPv4)}
}

// PeerConfig holds the settings of one peering.
type PeerConfig struct {
	Local    netip.Addr
	Disabled bool
	Password Password // for TCP MD5 (RFC 2385); empty for none

	MeshGroup string // empty for none
	// StaticRPF holds the RPs for which it is the static RPF peer. A default peer has 0.0.0.0/0.
	StaticRPF []netip.Prefix

	In, Out Filter
	// MaxEntries bounds what it can make the cache hold. A lowered limit keeps the present entries.
	MaxEntries int

	KeepAlive, HoldTime, ConnectRetry time.Duration
}

// DefaultPeerConfig returns the defaults of §5.
func DefaultPeerConfig(local netip.Addr) PeerConfig {
	return PeerConfig{Local: local, MaxEntries: 200_000, KeepAlive: time.Minute, HoldTime: 75 * time.Second, ConnectRetry: 30 * time.Second}
}

// A Password is a key that does not print.
type Password string

func (Password) String() string { return "(hidden)" }

// GoString hides it from the verb %#v too.
func (p Password) GoString() string { return p.String() }

// A Filter judges the entries of Source-Actives. The zero Filter admits all.
type Filter struct {
	Groups, Sources forwarding.Selection
	RPs             inet.AllowList
}

func (f *Filter) admits(c inet.Channel, rp netip.Addr) bool {
	return f.Groups.Contains(c.Group) && f.Sources.Contains(c.Source) && f.RPs.Admits(rp)
}
