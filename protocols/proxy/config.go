package proxy

import (
	"net/netip"
	"slices"
	"time"

	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
)

// Config holds the settings. With no upstream link there is no proxy.
type Config struct {
	Upstreams   map[string]Upstream
	Downstreams map[string]Downstream

	// Overlap is how long a switchover takes channels by both upstream links.
	// With zero, they leave the old link at once.
	Overlap time.Duration
	// MergeWindow is how long the dataplane remembers a packet, to drop its second copy.
	MergeWindow time.Duration
	// MergeCapacity is how many packets it may have to remember. Zero means any number.
	MergeCapacity int
	// OrderedGroups keep their packets' order while they come by two links.
	OrderedGroups []netip.Prefix
	// LiveLive has some groups come by two links all the time. The longest match decides.
	LiveLive []LivePolicy
	// Redundant streams have their spare legs asked for, for as long as their first are wanted.
	Redundant []forwarding.RedundantStream
	// Translations make channels whose source is this router.
	Translations forwarding.Translations
}

// A LivePolicy names groups that come by a second link too. That is the next best, unless Spare offers them.
type LivePolicy struct {
	Groups netip.Prefix
	Spare  string
}

// livePolicy returns the one for a group, or the zero value.
func livePolicy(policies []LivePolicy, group netip.Addr) (best LivePolicy) {
	for _, p := range policies {
		if p.Groups.Contains(group) && p.Groups.Bits() > best.Groups.Bits() {
			best = p
		}
	}
	return best
}

// Upstream says which channels a link offers.
type Upstream struct {
	Groups, Sources inet.AllowList
	Priority        uint8 // higher is better
	// Boundary makes the link the last choice for what may not come in by it.
	Boundary forwarding.Boundary
}

// Downstream holds the settings of a link with listeners.
type Downstream struct {
	// AlwaysForward lifts the rule that only the querier forwards (RFC 4605 §3).
	AlwaysForward bool
	// Sources is what a listener may get when it asks for any source.
	Sources inet.AllowList
}

// Groups returns the groups that some upstream link offers.
func (c Config) Groups(f inet.Family) (groups inet.Ranges) {
	var prefixes []netip.Prefix
	for _, u := range c.Upstreams {
		prefixes = append(prefixes, u.Groups...)
		if len(u.Groups) == 0 {
			prefixes = append(prefixes, f.AllGroups())
		}
	}
	slices.SortFunc(prefixes, netip.Prefix.Compare)
	for _, p := range slices.Compact(prefixes) {
		groups = append(groups, inet.Range{Prefix: p})
	}
	return groups
}

// Status is what membership knows of a link.
type Status struct {
	Up bool
	// Querier means that an upstream link has one, or that we are a downstream link's.
	Querier bool
}
