package sim_test

import (
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/coppice-net/coppice/internal/router/mrib"
	"github.com/coppice-net/coppice/internal/sim"
	"github.com/coppice-net/coppice/protocols/autorp"
	"github.com/coppice-net/coppice/protocols/autorp/wire"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
)

// autoRP plays "autorp ROUTER,ROUTER key=value...".
func (s *story) autoRP(routers string, settings []string) {
	for name := range strings.SplitSeq(routers, ",") {
		r := s.routers[name]
		for _, setting := range settings {
			key, value, _ := strings.Cut(setting, "=")
			s.setAutoRP(r, key, value)
		}
		if r.Running() {
			r.Start()
		}
	}
}

func (s *story) setAutoRP(r *sim.Router, key, value string) {
	c := &r.Config.AutoRP
	origin := autorp.Origin{Addr: r.Loopbacks[0], Interval: time.Minute, Scope: 31}
	switch key {
	case "off":
		*c = autorp.Config{}
	case "listen":
		c.Listen = true
	case "candidate": // =GROUP,!GROUP, where one may be "all"
		c.Candidate = autorp.Candidate{Origin: origin}
		for word := range strings.SplitSeq(value, ",") {
			group, negative := strings.CutPrefix(word, "!")
			groups := s.Family.AllGroups()
			if group != "all" {
				groups = single(s.addr(group))
			}
			c.Candidate.Ranges = append(c.Candidate.Ranges, wire.Range{Groups: groups, Negative: negative})
		}
	case "agent":
		c.Agent = autorp.Agent{Origin: origin}
	case "scope": // of the agent
		c.Agent.Scope = uint8(s.number(value))
	case "reverse-path": // =LINK,ROUTER: a multicast-only route to a router on that link
		link, to, _ := strings.Cut(value, ",")
		hop := engine.Hop{Interface: link, Gateway: s.routers[to].Addr(link)}
		r.Config.RPFRoutes = []mrib.Route{{Prefix: single(s.routers[to].Loopbacks[0]), NextHop: hop}}
	case "accept":
		c.Agent.Accepted = []autorp.Acceptance{{Candidates: single(s.routers[value].Loopbacks[0]), Groups: []netip.Prefix{s.Family.AllGroups()}}}
	default:
		s.failf("unknown setting %s", key)
	}
}

// expectAutoRPs checks "expect autorps ROUTER,ROUTER RP...": the RPs that each has learnt.
func (s *story) expectAutoRPs(routers string, want []string) {
	for name := range strings.SplitSeq(routers, ",") {
		got := map[string]bool{}
		for _, m := range s.routers[name].Global.Mappings {
			for rp, r := range s.routers {
				if m.AutoRP && m.RP == r.Loopbacks[0] {
					got[rp] = true
				}
			}
		}
		if names := slices.Sorted(maps.Keys(got)); !slices.Equal(names, want) {
			s.failf("%s has %v", name, names)
		}
	}
}

// expectFlooded checks "expect flooded LINK mappings=N ...", since the last reset.
func (s *story) expectFlooded(l *sim.Link, conditions []string) {
	counts := map[string]int{"announcements": 0, "mappings": 0}
	for _, message := range l.Messages {
		if m, err := wire.Decode(message.Datagram); err == nil {
			counts[map[wire.Type]string{wire.Announcement: "announcements", wire.Mapping: "mappings"}[m.Type]]++
		}
	}
	s.compare(counts, conditions)
}

// expectNoDrops checks "expect no-drops ROUTER LINK": PIM has found no fault in what it heard there.
func (s *story) expectNoDrops(r *sim.Router, link string) {
	if drops := r.Routing[link].Drops; drops != (inet.Drops{}) {
		s.failf("got %v", drops)
	}
}
