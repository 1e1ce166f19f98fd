package sim_test

import (
	"net/netip"
	"slices"
	"strings"

	"github.com/coppice-net/coppice/internal/router/mrib"
	"github.com/coppice-net/coppice/internal/sim"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership/host"
)

// feed plays "feed ROUTER LINK setting...", which replaces all the link's settings of a feed:
//
//	sources=PLACE,...   are connected; a place is a link, a host or a router
//	reports             in place of Joins
//	groups=GROUP        the only one that is reported
//	static=CHANNEL,...  are always reported
func (s *story) feed(r *sim.Router, link string, settings []string) {
	p := r.Config.PIMInterfaces[link]
	p.ConnectedSources, p.SendReports, p.ReportedGroups = nil, false, nil
	delete(r.Config.Hosts, link)
	var static []inet.Channel
	for _, setting := range settings {
		switch key, value, _ := strings.Cut(setting, "="); key {
		case "sources":
			for place := range strings.SplitSeq(value, ",") {
				p.ConnectedSources = append(p.ConnectedSources, s.prefixOf(place))
			}
		case "reports":
			p.SendReports = true
			config := host.DefaultConfig()
			config.Format = host.Standard
			r.Config.Hosts[link] = config
			delete(r.Config.Membership, link)
		case "groups":
			p.ReportedGroups = inet.AllowList{single(s.addr(value))}
		case "static":
			for channel := range strings.SplitSeq(value, ",") {
				static = append(static, s.channel(channel))
			}
		default:
			s.failf("unknown setting %s", key)
		}
	}
	slices.SortFunc(static, inet.Channel.Compare)
	r.Config.PIMInterfaces[link] = p
	r.Config.FeedChannels = map[string][]inet.Channel{link: static}
	if r.Running() {
		r.Start()
	}
}

func (s *story) prefixOf(place string) netip.Prefix {
	switch {
	case place == "default":
		return netip.PrefixFrom(s.Family.Zero(), 0)
	case s.links[place] != nil:
		return s.links[place].Prefix()
	case s.routers[place] != nil:
		return single(s.routers[place].Loopbacks[0])
	default:
		return single(s.addr(place))
	}
}

var originNames = []string{"unicast", "static", "table", "connected-sources"}

// rpf plays the commands of that name. A hop is ROUTER/LINK for an address, ROUTER for its
// loopback, ROUTER%LINK for a link-local address with its interface, or a LINK alone.
//
//	rpf ROUTER static PLACE HOP|none [PREFERENCE]
//	rpf ROUTER table PLACE ROUTER%LINK|none
//	rpf ROUTER origin CHANNEL KIND           expect where a route's reverse path is from
func (s *story) rpf(r *sim.Router, verb string, args []string) {
	switch verb {
	case "static":
		s.setRPFRoute(r, args)
	case "table":
		if s.rpfTables == nil {
			s.rpfTables = map[*sim.Router]*sim.RPFTable{}
		}
		if s.rpfTables[r] == nil {
			s.rpfTables[r] = r.RPFTable()
		}
		var paths []engine.Path
		if args[1] != "none" {
			paths = append(paths, engine.Path{Hops: []engine.Hop{s.hop(args[1])}, Preference: 100})
		}
		s.rpfTables[r].Set(s.prefixOf(args[0]), paths...)
	case "origin":
		var origin engine.Origin
		if route := r.Routes[s.channel(args[0])]; route != nil {
			origin = route.Origin
		} else {
			origin = r.ProxyRoutes[s.channel(args[0])].Origin
		}
		if originNames[origin.Kind] != args[1] {
			s.failf("got %v", origin)
		}
	default:
		s.failf("unknown command")
	}
}

func (s *story) setRPFRoute(r *sim.Router, args []string) {
	route := mrib.Route{Prefix: s.prefixOf(args[0]), Preference: 1}
	routes := slices.DeleteFunc(slices.Clone(r.Config.RPFRoutes), func(old mrib.Route) bool { return old.Prefix == route.Prefix })
	if len(args) > 2 {
		route.Preference = uint32(s.number(args[2]))
	}
	if args[1] != "none" {
		route.NextHop = s.hop(args[1])
		routes = append(routes, route)
	}
	r.Config.RPFRoutes = routes
	if r.Running() {
		r.Start()
	}
}

func (s *story) hop(text string) engine.Hop {
	if router, link, found := strings.Cut(text, "%"); found {
		return engine.Hop{Interface: link, Gateway: s.routers[router].Addr(link)}
	}
	if router, link, found := strings.Cut(text, "/"); found {
		return engine.Hop{Gateway: s.routers[router].RoutableAddr(link)}
	}
	if r := s.routers[text]; r != nil {
		return engine.Hop{Gateway: r.Loopbacks[0]}
	}
	return engine.Hop{Interface: text}
}
