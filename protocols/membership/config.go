package membership

import (
	"net/netip"
	"slices"
	"time"

	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

// MaxSourcesPerGroup keeps a group's state small enough to send in one piece.
const MaxSourcesPerGroup = 16384

// Config holds the settings of one interface.
type Config struct {
	Version wire.Version

	// The timers and counts of RFC 9776 §8. Zero in the last four selects the
	// RFC's formula.
	Robustness           uint8
	QueryInterval        time.Duration
	ResponseInterval     time.Duration
	LastMemberInterval   time.Duration
	LastMemberCount      uint8
	StartupInterval      time.Duration
	StartupCount         uint8
	OtherQuerierInterval time.Duration

	// Overlap says which record a standard ALLOW or BLOCK acts on when both
	// hold the source.
	Overlap Overlap

	ExplicitTracking bool // remember what each host has asked for
	FastLeave        bool // stop a stream when its last tracked host leaves
	AcceptHints      bool // heed hosts' wishes for the shared or the shortest-path tree
	AcceptQoS        bool // heed their QoS requests

	// NeedAlert drops IGMP without a Router Alert option, which RFC 9776 §9.2 and §9.3
	// offer as a defence against forged reports. MLD always needs the option.
	NeedAlert bool
	// OffSubnet holds the hosts and queriers that are heeded although they are outside the
	// link's subnets. RFC 9776 §9 advises against heeding others.
	OffSubnet []netip.Prefix

	// Filters and limits on what hosts may ask for.
	Groups, Sources       inet.AllowList
	MaxGroups, MaxSources int
	// Boundary refuses requests for what may not leave by the interface.
	Boundary forwarding.Boundary

	// Static lists channels to forward with no listener. (*,G) is allowed.
	Static []inet.Channel
}

// Overlap names one or both of a group's records.
type Overlap uint8

// The choices for [Config.Overlap].
const (
	BothRecords Overlap = iota
	IncludeRecord
	ExcludeRecord
)

// DefaultConfig returns the settings that the RFCs suggest.
func DefaultConfig() Config {
	return Config{
		Version:            wire.V3,
		Robustness:         2,
		QueryInterval:      125 * time.Second,
		ResponseInterval:   10 * time.Second,
		LastMemberInterval: time.Second,
		MaxGroups:          250_000,
		MaxSources:         250_000,
	}
}

// SSM holds the settings that all interfaces share.
type SSM struct {
	Ranges   inet.Ranges
	Mappings []Mapping
}

// A Mapping turns a request for any source of some groups into one for Source.
type Mapping struct {
	Groups inet.Ranges
	Source netip.Addr
}

// MappedSources returns the sources that stand for "any" in a group.
func (s SSM) MappedSources(group netip.Addr) (sources []netip.Addr) {
	for _, m := range s.Mappings {
		if m.Groups.Contains(group) {
			sources = append(sources, m.Source)
		}
	}
	return sources
}

func (s SSM) equal(t SSM) bool {
	return slices.Equal(s.Ranges, t.Ranges) && slices.EqualFunc(s.Mappings, t.Mappings, func(a, b Mapping) bool {
		return a.Source == b.Source && slices.Equal(a.Groups, b.Groups)
	})
}
