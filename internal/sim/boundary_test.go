package sim_test

import (
	"maps"
	"net/netip"
	"strings"
	"time"

	"github.com/coppice-net/coppice/internal/sim"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/pim"
)

// The words of testdata/stories/boundary.txt.

// prefixes returns those of some hosts or groups. The name "none" has none.
func (s *story) prefixes(names ...string) (prefixes []netip.Prefix) {
	for _, name := range names {
		if name != "none" {
			prefixes = append(prefixes, single(s.addr(name)))
		}
	}
	return prefixes
}

// setBoundary replaces a link's boundary: ROUTER LINK key=value..., or ROUTER LINK none.
func (s *story) setBoundary(r *sim.Router, link string, settings []string) {
	var boundary forwarding.Boundary
	var rule forwarding.BoundaryRule
	lists := map[string]*[]netip.Prefix{
		"groups": &rule.Groups.Prefixes, "except-groups": &rule.Groups.Except,
		"sources": &rule.Sources.Prefixes, "except-sources": &rule.Sources.Except,
	}
	for _, setting := range settings {
		switch key, value, _ := strings.Cut(setting, "="); key {
		case "none":
		case "ttl":
			boundary.TTLThreshold = uint8(s.number(value))
		case "direction":
			rule.Direction = map[string]forwarding.Direction{"in": forwarding.Inbound, "out": forwarding.Outbound}[value]
		default:
			*lists[key] = s.prefixes(value)
		}
	}
	if boundary.TTLThreshold == 0 {
		boundary.Rules = []forwarding.BoundaryRule{rule}
	}
	boundaries := map[string]forwarding.Boundary{}
	maps.Copy(boundaries, r.Config.Boundaries)
	boundaries[link] = boundary
	if settings[0] == "none" {
		delete(boundaries, link)
	}
	r.Config.Boundaries = boundaries
	if r.Running() {
		r.Start()
	}
}

// setFilter sets a list: ROUTER LINK KIND NAME...
func (s *story) setFilter(r *sim.Router, link, kind string, names []string) {
	switch kind {
	case "register-routers":
		r.Config.PIM.RegisterRouters = s.prefixes(names...)
	case "candidate-rp":
		r.Config.PIM.CandidateRP = pim.CandidateRP{Addr: r.Loopbacks[0], Groups: s.prefixes(names...), Interval: time.Minute}
	case "bsr-border":
		settings := r.Config.PIMInterfaces[link]
		settings.BSRBorder = names[0] != "none"
		r.Config.PIMInterfaces[link] = settings
	default:
		s.failf("unknown filter")
	}
	if r.Running() {
		r.Start()
	}
}

// expectStopped checks a boundary's counters: ROUTER LINK in-joins=N ...
func (s *story) expectStopped(r *sim.Router, link string, conditions []string) {
	packets := r.Dataplane.Stopped(link)
	counts := map[string]int{"in-packets": int(packets.In), "out-packets": int(packets.Out), "ttl-packets": int(packets.BelowThreshold)}
	for name, message := range map[string]forwarding.Message{
		"reports": forwarding.Report, "joins": forwarding.Join, "registers": forwarding.Register, "announcements": forwarding.Announcement,
	} {
		counts["in-"+name] = int(r.Stops[link].In[message])
		counts["out-"+name] = int(r.Stops[link].Out[message])
	}
	s.compare(counts, conditions)
}
