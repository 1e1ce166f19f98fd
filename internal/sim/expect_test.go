package sim_test

import (
	"fmt"
	"maps"
	"net/netip"
	"strings"
	"time"

	"github.com/coppice-net/coppice/internal/sim"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership/wire"
	"github.com/coppice-net/coppice/protocols/pim"
	pimwire "github.com/coppice-net/coppice/protocols/pim/wire"
	"github.com/coppice-net/coppice/protocols/proxy"
)

func (s *story) expect(what string, args []string) {
	switch what {
	case "whole": // HOST...: every wanted stream has come without loss or duplicate
		for _, name := range args {
			s.expectTally(s.hosts[name], "lost=0", "duplicated=0")
		}
	case "all": // HOST...: and from its very first packet
		for _, name := range args {
			s.expectTally(s.hosts[name], "lost=0", "duplicated=0", "missed=0")
		}
	case "bsr": // ROUTER: all routers agree
		for name, r := range s.routers {
			if r.Running() && r.Global.BSR != s.routers[args[0]].Loopbacks[0] {
				s.failf("%s has %v", name, r.Global.BSR)
			}
		}
	case "autorps":
		s.expectAutoRPs(args[0], args[1:])
	case "no-drops":
		s.expectNoDrops(s.routers[args[0]], args[1])
	case "flooded":
		s.expectFlooded(s.links[args[0]], args[1:])
	case "global": // ROUTER switches=N ...
		g := s.routers[args[0]].Global
		s.compare(map[string]int{"switches": int(g.Switches), "timeouts": int(g.SwitchTimeouts), "rps": len(g.Mappings)}, args[1:])
	case "phases": // ROUTER queued=N live=N ...: how many routes are in each
		s.compare(phasesAt(s.routers[args[0]]), args[1:])
	case "reason": // ROUTER LINK REASON
		if got := reasonNames[s.routers[args[0]].Routing[args[1]].DRReason]; got != args[2] {
			s.failf("got %s", got)
		}
	case "tally": // HOST lost<=N ...
		s.expectTally(s.hosts[args[0]], args[1:]...)
	case "carries": // LINK CHANNEL...: these and no others, once each, for a second
		s.expectCarries(s.links[args[0]], args[1:])
	case "dr", "querier", "df": // LINK ROUTER: all routers agree
		s.expectElected(what, args[0], s.routers[args[1]].Addr(args[0]))
	case "route": // ROUTER CHANNEL in=LINK out=LINK,LINK state=...
		s.expectRoute(s.routers[args[0]], s.channel(args[1]), args[2:])
	case "sent": // ROUTER LINK joins=N ...: since the last reset
		s.compare(sent(s.links[args[1]], args[0]), args[2:])
	case "count": // ROUTER LINK neighbors=N ...
		r := s.routers[args[0]]
		s.compare(map[string]int{
			"routes": len(r.Routes) + len(r.ProxyRoutes), "groups": len(r.Groups),
			"neighbors": len(r.Routing[args[1]].Neighbors), "refused": int(r.Routing[args[1]].Drops[inet.DropLimit]),
			"takeovers": int(r.Routing[args[1]].Takeovers), "priority": int(r.Routing[args[1]].DRPriority), "bfd-failures": bfdFailures(r),
		}, args[2:])
	case "stopped":
		s.expectStopped(s.routers[args[0]], args[1], args[2:])
	case "idle": // nothing is left, and only Hellos and queries go on
		s.Reset()
		s.Run(20 * time.Minute)
		for name, r := range s.routers {
			if !r.Idle() {
				s.failf("%s still has %v %v %v", name, r.Routes, r.ProxyRoutes, r.Groups)
			}
			for _, l := range s.links {
				s.compare(sent(l, name), []string{"joins=0", "prunes=0", "asserts=0", "grafts=0", "refreshes=0"})
			}
		}
	default:
		s.failf("unknown expectation")
	}
}

func phasesAt(r *sim.Router) map[string]int {
	counts := map[string]int{}
	for phase := range forwarding.Live + 1 {
		counts[phase.String()] = 0
	}
	for _, route := range r.Routes {
		counts[route.Switch.Phase.String()]++
	}
	for _, route := range r.ProxyRoutes {
		counts[route.Phase.String()]++
	}
	return counts
}

func bfdFailures(r *sim.Router) (sum int) {
	for _, session := range r.Sessions() {
		sum += int(session.Counters.Failures)
	}
	return sum
}

// compare checks conditions such as "lost=0", "lost<=3" and "lost>=1".
func (s *story) compare(values map[string]int, conditions []string) {
	for _, condition := range conditions {
		name, bound, _ := strings.Cut(condition, "=")
		got, known := values[strings.TrimRight(name, "<>")]
		want := s.number(bound)
		if !known || got < want && !strings.HasSuffix(name, "<") || got > want && !strings.HasSuffix(name, ">") {
			s.failf("got %v", values)
		}
	}
}

func (s *story) expectTally(h *sim.Host, conditions ...string) {
	if len(h.Wanted()) == 0 {
		s.failf("%s wants nothing that is sent", h.Name)
	}
	for _, c := range h.Wanted() {
		t := h.Tally(c)
		s.compare(map[string]int{
			"received": t.Received, "lost": t.Lost, "duplicated": t.Duplicated, "missed": t.Missed,
			"dark-ms": int(t.Dark.Milliseconds()), "waited-ms": int(t.Waited.Milliseconds()),
		}, append(conditions, "received>=1"))
	}
}

func (s *story) expectCarries(l *sim.Link, channels []string) {
	want := map[inet.Channel]int{}
	for _, c := range channels {
		if c != "nothing" {
			want[s.channel(c)] = int(time.Second / s.Period)
		}
	}
	clear(l.Copies)
	s.Run(time.Second)
	if !maps.Equal(l.Copies, want) {
		s.failf("got %v, want %v", l.Copies, want)
	}
}

func (s *story) expectElected(role, link string, want netip.Addr) {
	for name, r := range s.routers {
		if i := r.Routing[link]; role == "dr" && i != nil && i.DR != want {
			s.failf("%s has %v", name, i.DR)
		}
		if i := r.Routing[link]; role == "df" && i != nil && (len(i.Forwarders) != 1 || i.Forwarders[0].DF != want) {
			s.failf("%s has %v", name, i.Forwarders)
		}
		if i := r.Listening[link]; role == "querier" && i != nil && i.Querier != want {
			s.failf("%s has %v", name, i.Querier)
		}
	}
}

var upstreamNames = map[pim.UpstreamState]string{
	pim.NotJoined: "not-joined", pim.Joined: "joined", pim.Connected: "connected", pim.NoRoute: "no-route",
	pim.NoInterface: "no-interface", pim.NoNeighbor: "no-neighbor", pim.NoRP: "no-rp", pim.AtRP: "at-rp",
	pim.Flooded: "flooded", pim.Pruned: "pruned", pim.AtBoundary: "at-boundary",
}

var (
	reasonNames   = []string{"standard", "plain-neighbor", "waiting", "elected", "adopted"}
	placeNames    = []string{proxy.Above: "proxied", proxy.Below: "connected", proxy.Local: "local"}
	detourNames   = []string{"none", "no-pim", "drained", "deaf"}
	registerNames = []string{"none", "join", "join-pending", "prune"}
)

func (s *story) expectRoute(at *sim.Router, c inet.Channel, facts []string) {
	got := " none "
	if r := at.ProxyRoutes[c]; r != nil {
		state := placeNames[r.Place]
		if r.Place == proxy.Above && r.Incoming == "" {
			state = "no-upstream"
		}
		got = fmt.Sprintf(" in=%s out=%s state=%s phase=%s other=%s ", r.Incoming, strings.Join(r.Outgoing, ","), state, r.Phase, r.Second)
		got += "protection=" + r.Protection.Status.String() + " "
	}
	if r := at.Routes[c]; r != nil {
		got = fmt.Sprintf(" in=%s out=%s state=%s ", r.Incoming, strings.Join(r.Outgoing(), ","), upstreamNames[r.Upstream])
		got += fmt.Sprintf("shared=%v phase=%s other=%s register=%s ", !r.SPTBit, r.Switch.Phase, r.Switch.Interface, registerNames[r.Register])
		got += "detour=" + detourNames[r.Detour.Reason] + " protection=" + r.Protection.Status.String() + " "
		for name, router := range s.routers {
			if r.RP == router.Loopbacks[0] {
				got += "rp=" + name + " "
			}
			if i := router.Routing[r.Incoming]; i != nil && i.Addr == r.Neighbor {
				got += "from=" + name + " "
			}
		}
	}
	for _, fact := range facts {
		if !strings.Contains(got, " "+fact+" ") {
			s.failf("got%s", got)
		}
	}
}

func sent(l *sim.Link, router string) map[string]int {
	counts := map[string]int{"hellos": 0, "joins": 0, "prunes": 0, "asserts": 0, "registers": 0, "probes": 0, "bootstraps": 0,
		"reports": 0, "old-reports": 0, "leaves": 0, "grafts": 0, "refreshes": 0, "elections": 0}
	for _, message := range l.Messages {
		if message.From != router {
			continue
		}
		switch m, _ := wire.Decode(message.Datagram); m.(type) {
		case wire.Report:
			counts["reports"]++
		case wire.OldReport:
			counts["old-reports"]++
		case wire.Leave:
			counts["leaves"]++
		}
		switch m, _ := pimwire.Decode(message.Datagram); m := m.(type) {
		case pimwire.Hello:
			counts["hellos"]++
		case pimwire.Register:
			counts[map[bool]string{false: "registers", true: "probes"}[m.Null]]++
		case pimwire.Bootstrap:
			counts["bootstraps"]++
		case pimwire.Graft:
			counts["grafts"]++
		case pimwire.StateRefresh:
			counts["refreshes"]++
		case pimwire.Election:
			counts["elections"]++
		case pimwire.Assert:
			counts["asserts"]++
		case pimwire.JoinPrune:
			for _, set := range m.Groups {
				counts["joins"] += len(set.Joins)
				counts["prunes"] += len(set.Prunes)
			}
		}
	}
	return counts
}
