package sim_test

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	client "github.com/coppice-net/coppice/internal/mtrace"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/mtrace"
)

// mtrace plays the commands of that name:
//
//	mtrace on ROUTER...|all key=value...   replace the responders' settings
//	mtrace off ROUTER
//	mtrace scope ROUTER LINK GROUP
//	mtrace HOST SOURCE/GROUP option... -> fact...
func (s *story) mtrace(verb string, args []string) {
	switch verb {
	case "on":
		s.enableMtrace(args)
	case "off":
		s.routers[args[0]].Config.Mtrace.Enabled = false
		s.routers[args[0]].Start()
	case "scope":
		rule := forwarding.BoundaryRule{Groups: forwarding.Selection{Prefixes: []netip.Prefix{single(s.addr(args[2]))}}}
		r := s.routers[args[0]]
		r.Config.Boundaries = map[string]forwarding.Boundary{args[1]: {Rules: []forwarding.BoundaryRule{rule}}}
		r.Start()
	default:
		arrow := slices.Index(args, "->")
		got := s.describeTrace(s.trace(verb, args[0], args[1:arrow]))
		for _, fact := range args[arrow+1:] {
			if !strings.Contains(got, " "+fact+" ") {
				s.failf("got%s", got)
			}
		}
	}
}

func (s *story) enableMtrace(args []string) {
	config := mtrace.Config{Enabled: true, Rate: 50}
	for _, arg := range args {
		switch key, value, _ := strings.Cut(arg, "="); key {
		case "clients": // of a link
			config.Clients = append(config.Clients, s.links[value].Prefix())
		case "peers": // ROUTER/LINK
			router, link, _ := strings.Cut(value, "/")
			config.Peers = append(config.Peers, single(s.routers[router].Addr(link)))
		case "prohibit":
			config.Prohibited = []string{value}
		case "gateway":
			config.Gateway = true
		}
	}
	for n := range len(s.routers) + 1 {
		name := fmt.Sprint("r", n)
		r := s.routers[name]
		if r == nil || args[0] != "all" && !slices.Contains(args, name) {
			continue
		}
		r.Config.Mtrace = config
		if r.Running() {
			r.Start()
		}
	}
}

func (s *story) trace(host, channel string, options []string) *client.Result {
	q := client.Query{Channel: s.channel(channel), MaxHops: 255, Timeout: time.Second, Interval: time.Second}
	q.FirstID = uint16(s.Now().Sub(0).Milliseconds())
	var router netip.Addr
	for _, option := range options {
		switch key, value, _ := strings.Cut(option, "="); key {
		case "ask": // ROUTER/LINK, or ROUTER for its loopback
			name, link, _ := strings.Cut(value, "/")
			router = s.routers[name].Loopbacks[0]
			if link != "" {
				router = s.routers[name].RoutableAddr(link)
			}
		case "hops":
			q.MaxHops = uint8(s.number(value))
		default:
			s.failf("unknown option %s", key)
		}
	}
	result, err := client.Run(s.hosts[host].TraceClient(router), q)
	if err != nil {
		s.failf("%v", err)
	}
	return result
}

// describeTrace lists each column from the last-hop router on. A run of one value is given once.
func (s *story) describeTrace(r *client.Result) string {
	column := func(cell func(client.Hop) string) string {
		var cells []string
		for _, h := range r.Hops {
			cells = append(cells, cmp.Or(cell(h), "-"))
		}
		return strings.Join(slices.Compact(cells), ",")
	}
	text := fmt.Sprintf(" %s hops=%d findings=%d ttl=%d ", r.Outcome, len(r.Hops), len(r.Findings), r.NeededTTL)
	text += "path=" + column(func(h client.Hop) string { return s.routerAt(h.Router) }) + " "
	for key, title := range map[string]string{"codes": "CODE", "trees": "TREE", "protocols": "PROTOCOL"} {
		text += key + "=" + column(func(h client.Hop) string { return h.Cells()[slices.Index(client.Header(), title)] }) + " "
	}
	text += "rates=" + column(func(h client.Hop) string { return roughly(h.Rate) }) + " "
	text += "lost=" + column(func(h client.Hop) string { return roughly(h.Lost) }) + " "
	if len(r.Hops) > 0 {
		text += "next=" + s.routerAt(r.Hops[len(r.Hops)-1].Upstream) + " "
	}
	return text
}

// roughly rounds to tens, since a packet may fall on either side of a trace.
func roughly[N float64 | uint64](n *N) string {
	if n == nil {
		return ""
	}
	return fmt.Sprint(int(*n+5) / 10 * 10)
}

func (s *story) routerAt(a netip.Addr) string {
	for name, r := range s.routers {
		if r.Owns(a) {
			return name
		}
	}
	return ""
}
