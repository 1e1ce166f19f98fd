package sim_test

import (
	"cmp"
	"fmt"
	"maps"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/coppice-net/coppice/internal/router/control"
	"github.com/coppice-net/coppice/internal/sim"
	autorpwire "github.com/coppice-net/coppice/protocols/autorp/wire"
	"github.com/coppice-net/coppice/protocols/bfd"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership"
	"github.com/coppice-net/coppice/protocols/membership/host"
	"github.com/coppice-net/coppice/protocols/membership/wire"
	"github.com/coppice-net/coppice/protocols/pim"
)

// TestScripts plays each story in testdata/stories, in both families and with a few
// seeds. A story starts at a line "== title". Names of the form r1 are routers,
// ssm1 and asm1 are groups, and others are hosts. "src/ssm1" is a channel. The line
// "ipv4-only" is for protocols that IPv6 lacks.
func TestScripts(t *testing.T) {
	files, _ := filepath.Glob("../../testdata/stories/*.txt")
	if len(files) == 0 {
		t.Fatal("no scripts")
	}
	for _, file := range files {
		text, err := os.ReadFile(file)
		if err != nil {
			t.Fatal(err)
		}
		lines := strings.Split(string(text), "\n")
		for n, line := range lines {
			title, starts := strings.CutPrefix(line, "== ")
			if !starts {
				continue
			}
			t.Run(title, func(t *testing.T) {
				t.Parallel()
				for seed := range uint64(4) {
					play(t, sim.New(inet.Family(seed%2), seed), file, lines, n+1)
				}
			})
		}
	}
}

type story struct {
	*sim.Network

	t       *testing.T
	where   string
	routers map[string]*sim.Router
	hosts   map[string]*sim.Host
	links   map[string]*sim.Link

	rpfTables map[*sim.Router]*sim.RPFTable
}

func play(t *testing.T, network *sim.Network, file string, lines []string, n int) {
	t.Helper()
	s := &story{Network: network, t: t, routers: map[string]*sim.Router{}, hosts: map[string]*sim.Host{}, links: map[string]*sim.Link{}}
	for ; n < len(lines) && !strings.HasPrefix(lines[n], "== "); n++ {
		line, _, _ := strings.Cut(lines[n], "#")
		s.where = fmt.Sprintf("%s:%d: %v: %s", file, n+1, s.Family, line)
		switch words := strings.Fields(line); {
		case len(words) == 0:
		case words[0] != "ipv4-only":
			s.do(words)
		case s.Family != inet.IPv4:
			return
		}
	}
}

func (s *story) failf(format string, args ...any) {
	s.t.Fatalf("%s\n"+format, append([]any{s.where}, args...)...)
}

func (s *story) do(words []string) {
	switch verb, args := words[0], words[1:]; verb {
	case "repeat": // repeat N command ; command
		for range s.number(args[0]) {
			for command := range strings.SplitSeq(strings.Join(args[1:], " "), ";") {
				s.do(strings.Fields(command))
			}
		}
	case "link":
		s.link(args[0], args[1:])
	case "set": // set ROUTER LINK key=value...; for a global setting the link is "-"
		for _, setting := range args[2:] {
			key, value, _ := strings.Cut(setting, "=")
			s.set(s.routers[args[0]], args[1], key, value)
		}
		if r := s.routers[args[0]]; r.Running() {
			r.Start()
		}
	case "boundary":
		s.setBoundary(s.routers[args[0]], args[1], args[2:])
	case "filter":
		s.setFilter(s.routers[args[0]], args[1], args[2], args[3:])
	case "rp": // ROUTER...: a static RP on all routers, and anycast if there are several
		s.staticRP(args)
	case "bidir": // GROUP ROUTER|LINK: a static RP on all routers, and a phantom one on a link
		s.bidirRP(args[0], args[1])
	case "autorp":
		s.autoRP(args[0], args[1:])
	case "proxy": // ROUTER UPSTREAM..., after the links
		s.routers[args[0]].Proxy(args[1:]...)
	case "start", "stop", "crash", "kill", "power-off", "quit":
		for _, name := range args {
			r := s.routers[name]
			map[string]func(){"start": r.Start, "stop": r.Stop, "crash": r.Crash, "kill": r.Kill, "power-off": r.PowerOff, "quit": r.Quit}[verb]()
		}
	case "fault": // ROUTER LINK KIND
		s.routers[args[0]].SetFault(args[1], faults[args[2]])
	case "fail-over": // ROUTER LINK: to another snooping switch
		s.routers[args[0]].FailOver(args[1])
	case "converge":
		s.Converge()
	case "fallbacks":
		s.Fallbacks = true
	case "period":
		s.Period = s.duration(args[0])
	case "vrrp": // LINK ROUTER: the master
		for _, name := range slices.Sorted(maps.Keys(s.routers)) {
			s.routers[name].SetVirtual(s.links[args[0]].Vacant(), name == args[1])
		}
	case "everywhere": // key=value...: on every link of every router, before they start
		s.setEverywhere(args)
	case "routes":
		s.routers[args[0]].SetRouted(args[1] == "on")
	case "up", "down":
		s.links[args[0]].SetUp(verb == "up")
	case "cost":
		s.links[args[0]].SetCost(s.number(args[1]))
	case "delay":
		s.links[args[0]].Delay = s.duration(args[1])
	case "cut", "mend":
		s.links[args[0]].Cut = verb == "cut"
	case "mute", "unmute":
		s.links[args[1]].Mute[args[0]] = verb == "mute"
	case "mtrace":
		s.mtrace(args[0], args[1:])
	case "translate", "untranslate":
		s.translate(verb == "translate", s.routers[args[0]], args[1], args[2:])
	case "msdp":
		s.msdp(args[0], args[1:])
	case "feed":
		s.feed(s.routers[args[0]], args[1], args[2:])
	case "rpf":
		s.rpf(s.routers[args[0]], args[1], args[2:])
	case "run":
		s.Run(s.duration(args[0]))
	case "reset":
		s.Reset()
	case "expect":
		s.expect(args[0], args[1:])
	default:
		s.hostDoes(s.hosts[verb], args[0], args[1:])
	}
}

var faults = map[string]sim.Fault{
	"none": sim.Sound, "deaf": sim.Deaf, "dumb": sim.Dumb, "silent": sim.Silent, "blind": sim.Blind, "no-address": sim.NoAddress,
}

func (s *story) setEverywhere(settings []string) {
	for name, r := range s.routers {
		for link := range r.Config.PIMInterfaces {
			s.do(append([]string{"set", name, link}, settings...))
		}
	}
}

func (s *story) setTrack(r *sim.Router, link, key, value string) {
	value, decrement, _ := strings.Cut(value, "-")
	track := control.Track{Name: key + value, Decrement: uint32(s.number(cmp.Or(decrement, "0")))}
	switch key {
	case "track-link":
		track.Interface = value
	case "track-route":
		track.Route = s.links[value].Prefix()
	case "track-vrrp":
		track.Address = s.links[link].Vacant()
	}
	r.Config.Tracking[link] = append(slices.Clip(r.Config.Tracking[link]), track)
}

func (s *story) hostDoes(h *sim.Host, verb string, args []string) {
	if verb == "speaks" {
		h.Version = wire.Version(s.number(strings.TrimPrefix(args[0], "v")))
		return
	}
	if verb == "is" { // dual
		h.Speak(host.DefaultConfig())
		return
	}
	group := s.addr(args[0])
	switch verb {
	case "hints": // GROUP CODE SOURCE...
		records := h.Socket(1, group)
		records.Hints = engine.HintsFor(engine.TreeOf(uint16(s.number(args[1]))), s.addrs(args[2:]))
		h.SetSocket(1, group, records)
	case "sends":
		h.Send(group)
	case "pretends":
		h.Pretend(group)
	case "hushes":
		h.StopSending(group)
	case "includes", "excludes", "leaves":
		h.Listen(group, sim.Filter{Exclude: verb == "excludes", Sources: s.addrs(args[1:])})
	default:
		s.failf("unknown command")
	}
}

func (s *story) link(name string, members []string) {
	var nodes []sim.Node
	for _, member := range members {
		if _, err := strconv.Atoi(strings.TrimPrefix(member, "r")); err != nil {
			s.hosts[member] = s.Host(member)
			nodes = append(nodes, s.hosts[member])
			continue
		}
		if s.routers[member] == nil {
			s.routers[member] = s.Router(member)
		}
		nodes = append(nodes, s.routers[member])
	}
	s.links[name] = s.Link(name, nodes...)
	for _, r := range s.routers {
		r.Enable()
	}
}

func (s *story) set(r *sim.Router, link, key, value string) {
	m, listened := r.Config.Membership[link]
	p := r.Config.PIMInterfaces[link]
	switch key {
	case "version":
		m.Version = wire.Version(s.number(value))
	case "fast-leave":
		m.ExplicitTracking, m.FastLeave = true, true
	case "static":
		m.Static = nil
		for channel := range strings.FieldsFuncSeq(value, func(r rune) bool { return r == ',' }) {
			m.Static = append(m.Static, s.channel(channel))
		}
	case "filter-groups":
		m.Groups = inet.AllowList{single(s.addr(value))}
	case "filter-sources":
		m.Sources = inet.AllowList{single(s.addr(value))}
	case "map":
		r.Config.SSM.Mappings = []membership.Mapping{{Groups: r.Config.SSM.Ranges, Source: s.addr(value)}}
	case "hints":
		m.AcceptHints = true
	case "listens":
		m, listened = membership.DefaultConfig(), true
	case "upstream", "priority", "offers-groups", "offers-sources", "always-forward":
		s.setProxy(r, link, key, value)
		return
	case "dr-priority":
		p.DRPriority = uint32(s.number(value))
	case "passive":
		p.Passive = true
	case "join-prune-interval":
		p.JoinPruneInterval = s.duration(value)
	case "max-joined-groups":
		p.MaxGroups = s.number(value)
	case "sticky":
		p.StickyDR = value != "off"
	case "wait":
		p.WaitTime = s.duration(value)
	case "standby":
		p.Standby = value != "off"
	case "bfd": // 3 x 50 ms
		r.Config.BFD[link] = bfd.Timers{DesiredMinTx: 50 * time.Millisecond, RequiredMinRx: 50 * time.Millisecond, DetectMult: 3}
		if value == "off" {
			delete(r.Config.BFD, link)
		}
	case "track-link", "track-route", "track-vrrp": // =LINK or =LINK-DECREMENT
		s.setTrack(r, link, key, value)
	case "elect":
		p.Election++
	case "dense":
		p.Dense = value != "off"
	case "bsr-border":
		p.BSRBorder = true
	case "filter-neighbors":
		p.Neighbors = inet.AllowList{single(s.routers[value].Addr(link))}
	case "filter-join-groups":
		p.JoinGroups = inet.AllowList{single(s.addr(value))}
	case "filter-join-sources":
		p.JoinSources = inet.AllowList{single(s.addr(value))}
	default:
		s.setGlobal(r, key, value)
		return
	}
	r.Config.PIMInterfaces[link] = p
	if !r.Config.Routing {
		clear(r.Config.PIMInterfaces)
	}
	if listened {
		r.Config.Membership[link] = m
	}
}

func (s *story) setProxy(r *sim.Router, link, key, value string) {
	u := r.Config.Upstreams[link]
	switch key {
	case "always-forward":
		r.Config.AlwaysForward[link] = true
		return
	case "upstream":
		delete(r.Config.PIMInterfaces, link)
		r.Config.Hosts[link] = host.DefaultConfig()
	case "priority":
		u.Priority = uint8(s.number(value))
	case "offers-groups":
		u.Groups = inet.AllowList{single(s.addr(value))}
	case "offers-sources":
		u.Sources = inet.AllowList{single(s.addr(value))}
	}
	r.Config.Upstreams[link] = u
}

func (s *story) setGlobal(r *sim.Router, key, value string) {
	c := &r.Config.PIM
	all := s.Family.AllGroups()
	switch key {
	case "drain":
		c.Drained = value != "off"
	case "skip-unreachable":
		c.SkipUnreachableRPs = true
	case "max-routes":
		c.MaxRoutes = s.number(value)
	case "make-before-break":
		c.MakeBeforeBreak = value != "off"
	case "merge-window":
		c.MergeWindow = s.duration(value)
	case "merge-capacity":
		c.MergeCapacity = s.number(value)
	case "redundant": // =FIRST,SPARE or =FIRST,SPARE,LINK
		legs := append(strings.Split(value, ","), "")
		c.Redundant = []forwarding.RedundantStream{{First: s.channel(legs[0]), Spare: s.channel(legs[1]), SpareInterface: legs[2]}}
	case "no-redundant":
		c.Redundant = nil
	case "live-live":
		c.LiveLive = []pim.LivePolicy{{Groups: all, Spare: engine.Hop{Interface: value}}}
	case "no-live-live":
		c.LiveLive = nil
	case "dense-range":
		c.Dense = inet.Ranges{{Prefix: single(s.addr(value))}}
	case "state-refresh":
		c.StateRefresh = s.duration(value)
	case "candidate-bidir":
		c.CandidateRP.Bidir = value != "off"
	case "never-spt":
		c.SPT = []pim.SPTPolicy{{Groups: all, Never: true}}
	case "spt-threshold":
		c.SPT = []pim.SPTPolicy{{Groups: all, Threshold: uint64(s.number(value))}}
	case "filter-registers":
		c.RegisterSources = inet.AllowList{single(s.addr(value))}
	case "candidate-bsr":
		c.CandidateBSR = pim.CandidateBSR{Addr: r.Loopbacks[0], Priority: uint8(s.number(value)), HashMaskLen: uint8(8 * s.Family.AddrLen()), Interval: time.Minute}
	case "no-candidate-bsr":
		c.CandidateBSR = pim.CandidateBSR{}
	case "candidate-rp":
		c.CandidateRP = pim.CandidateRP{Addr: r.Loopbacks[0], Priority: uint8(s.number(value)), Groups: []netip.Prefix{all}, Interval: time.Minute}
	default:
		s.failf("unknown setting %s", key)
	}
}

func (s *story) staticRP(names []string) {
	rp := pim.StaticRP{Addr: s.routers[names[0]].Loopbacks[0], Groups: []netip.Prefix{s.Family.AllGroups()}}
	if len(names) > 1 {
		rp.Addr = s.Loopback(200)
		for _, name := range names {
			r := s.routers[name]
			rp.Anycast, r.Loopbacks = append(rp.Anycast, r.Loopbacks[0]), append(r.Loopbacks, rp.Addr)
		}
	}
	for _, name := range slices.Sorted(maps.Keys(s.routers)) {
		r := s.routers[name]
		r.Config.PIM.StaticRPs = []pim.StaticRP{rp}
		if r.Running() {
			r.Start()
		}
	}
}

func (s *story) bidirRP(group, where string) {
	rp := pim.StaticRP{Groups: []netip.Prefix{single(s.addr(group))}, Bidir: true}
	if l := s.links[where]; l != nil {
		rp.Addr = l.Vacant()
	} else {
		rp.Addr = s.routers[where].Loopbacks[0]
	}
	for _, name := range slices.Sorted(maps.Keys(s.routers)) {
		r := s.routers[name]
		r.Config.PIM.StaticRPs = append(slices.Clip(r.Config.PIM.StaticRPs), rp)
		if r.Running() {
			r.Start()
		}
	}
}

func single(a netip.Addr) netip.Prefix { return netip.PrefixFrom(a, a.BitLen()) }

func (s *story) number(text string) int {
	n, err := strconv.Atoi(text)
	if err != nil {
		s.failf("%v", err)
	}
	return n
}

func (s *story) duration(text string) time.Duration {
	d, err := time.ParseDuration(text)
	if err != nil {
		s.failf("%v", err)
	}
	return d
}

func (s *story) addr(name string) netip.Addr {
	switch {
	case name == "mappings":
		return autorpwire.Mapping.Group()
	case name == "*":
		return s.Family.Zero()
	case s.hosts[name] != nil:
		return s.hosts[name].Addr()
	}
	return s.Group(strings.HasPrefix(name, "ssm"), s.number(name[len("ssm"):]))
}

func (s *story) addrs(names []string) (addrs []netip.Addr) {
	for _, name := range names {
		addrs = append(addrs, s.addr(name))
	}
	return slices.Clip(addrs)
}

func (s *story) channel(text string) inet.Channel {
	source, group, _ := strings.Cut(text, "/")
	return inet.Channel{Source: s.addr(source), Group: s.addr(group)}
}
