package control

import (
	"maps"
	"slices"

	"github.com/coppice-net/coppice/internal/router/mrib"
	"github.com/coppice-net/coppice/protocols/autorp"
	"github.com/coppice-net/coppice/protocols/bfd"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership"
	"github.com/coppice-net/coppice/protocols/membership/host"
	"github.com/coppice-net/coppice/protocols/mrd"
	"github.com/coppice-net/coppice/protocols/msdp"
	"github.com/coppice-net/coppice/protocols/mtrace"
	"github.com/coppice-net/coppice/protocols/pim"
	"github.com/coppice-net/coppice/protocols/proxy"
)

// Config is the settings of one address family. Its maps hold the interfaces on
// which a protocol is enabled.
type Config struct {
	SSM membership.SSM
	// An interface has the router's side of membership, or the host's.
	Membership map[string]membership.Config
	Hosts      map[string]host.Config

	// Upstreams are among the Hosts. With any, each interface of Membership is
	// downstream, and the groups that they offer are the proxy's and not PIM's.
	Upstreams     map[string]proxy.Upstream
	AlwaysForward map[string]bool

	// Routing forwards on the interfaces of Membership and PIMInterfaces.
	Routing bool
	// The settings of merging, of redundant streams and of translations in PIM are the proxy's too.
	PIM           pim.Config
	PIMInterfaces map[string]pim.InterfaceConfig
	// A feed that wants reports is among both PIMInterfaces and Hosts. FeedChannels holds what
	// is always asked for on each, sorted.
	FeedChannels map[string][]inet.Channel
	// RPFRoutes are static reverse paths, for PIM and the proxy alike.
	RPFRoutes []mrib.Route
	// AutoRP runs on PIMInterfaces. It exists only in IPv4.
	AutoRP autorp.Config
	// Lends says that some translation, of any instance, has routes here for its outer channels.
	Lends bool
	// RouterDiscovery is for every interface of Membership and PIMInterfaces. It is zero for none.
	RouterDiscovery mrd.Config
	// MSDP exists only in IPv4. Its SSM ranges and boundaries are taken from here.
	MSDP msdp.Config
	// Boundaries are by interface. They apply to whichever protocols run there.
	Boundaries map[string]forwarding.Boundary
	// Mtrace is for the plane's [Tracer].
	Mtrace mtrace.Config

	// These two are by interface of PIM.
	Tracking map[string][]Track
	BFD      map[string]bfd.Timers
}

// Interfaces returns the names of all interfaces in use, sorted.
func (c Config) Interfaces() []string {
	names := slices.AppendSeq(slices.Collect(maps.Keys(c.Membership)), maps.Keys(c.PIMInterfaces))
	names = slices.AppendSeq(names, maps.Keys(c.Hosts))
	slices.Sort(names)
	return slices.Compact(names)
}

// routed returns PIM's settings for an interface, and whether PIM forwards on it. One that
// has only listeners is passive.
func (c Config) routed(name string) (pim.InterfaceConfig, bool) {
	listeners, listened := c.Membership[name]
	settings, speaks := c.PIMInterfaces[name]
	settings.Passive = settings.Passive || !speaks
	settings.Sources = listeners.Sources
	return settings, c.Routing && (speaks || listened)
}

// Proxied returns the groups that are the proxy's.
func (c Config) Proxied(f inet.Family) inet.Ranges { return c.proxy().Groups(f) }

func (c Config) proxy() proxy.Config {
	if len(c.Upstreams) == 0 {
		return proxy.Config{}
	}
	p := proxy.Config{
		Upstreams: c.Upstreams, Downstreams: map[string]proxy.Downstream{},
		MergeWindow: c.PIM.MergeWindow, MergeCapacity: c.PIM.MergeCapacity, OrderedGroups: c.PIM.OrderedGroups, Redundant: c.PIM.Redundant,
		Translations: c.PIM.Translations,
	}
	if c.hasTranslator() {
		p.Downstreams[engine.Translator] = proxy.Downstream{AlwaysForward: true}
	}
	for _, policy := range c.PIM.LiveLive {
		p.LiveLive = append(p.LiveLive, proxy.LivePolicy{Groups: policy.Groups, Spare: policy.Spare.Interface})
	}
	if c.PIM.MakeBeforeBreak {
		p.Overlap = c.PIM.SwitchTimeout
	}
	for name, listeners := range c.Membership {
		p.Downstreams[name] = proxy.Downstream{AlwaysForward: c.AlwaysForward[name], Sources: listeners.Sources}
	}
	return p
}
