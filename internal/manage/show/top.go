package show

import (
	"cmp"
	"fmt"
	"io"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/tree"
)

// TopPaths returns what [Top] needs.
func TopPaths() (paths []string) {
	for _, leaf := range []string{"counters/packets", "counters/octets", "incoming-interface", "outgoing-interfaces"} {
		paths = append(paths, RoutesPath+"/"+leaf)
	}
	for _, leaf := range []string{"name", "status", "lost", "counters/continuity-errors"} {
		paths = append(paths, HealthPath+"/state/"+leaf)
	}
	return paths
}

// GlancePaths returns fewer, for a [Top] that needs no interfaces and no rates of packets.
func GlancePaths() []string {
	paths := []string{RoutesPath + "/counters/octets"}
	for _, leaf := range []string{"name", "status", "lost", "counters/continuity-errors", "counters/bit-rate"} {
		paths = append(paths, HealthPath+"/state/"+leaf)
	}
	return paths
}

// Top works out rates from one reading of the routes to the next.
type Top struct {
	at     time.Time
	before map[Channel]totals
}

type totals struct{ packets, octets, lost uint64 }

// A View is the first few channels of a [Choice], and the sum of all of them.
type View struct {
	Time      time.Time `json:"time"`
	Routes    int       `json:"routes"`
	Active    int       `json:"active"`
	Unhealthy int       `json:"unhealthy"`
	Packets   float64   `json:"packets-per-second"`
	Bits      float64   `json:"bits-per-second"`
	Busiest   []Rate    `json:"busiest"`
}

// A Rate is what comes in of one channel.
type Rate struct {
	Channel

	Incoming string   `json:"incoming-interface,omitzero"`
	Outgoing []string `json:"outgoing-interfaces"`
	Packets  float64  `json:"packets-per-second"`
	Bits     float64  `json:"bits-per-second"`

	// These are for a monitored channel. The loss is of sequence numbers or, in a bare
	// transport stream, of continuity. It is nil if neither can be counted.
	Name   string   `json:"name,omitzero"`
	Status string   `json:"status,omitzero"`
	Loss   *float64 `json:"lost-per-second,omitzero"`
}

// IsUnhealthy reports whether the channel has an alarm.
func (r Rate) IsUnhealthy() bool { return Badness(r.Status) > 0 }

// Read takes a reading, and returns every route's rates since the last. Those of the first reading are zero.
func (t *Top) Read(at time.Time, root *tree.Node) (rates []Rate) {
	now := map[Channel]totals{}
	perSecond := func(from, to uint64) float64 {
		if t.before == nil {
			return 0
		}
		return float64(to-min(from, to)) / at.Sub(t.at).Seconds()
	}
	for key, r := range Global(root).Route {
		c := Channel{addr(key.Source), addr(key.Group)}
		h := cmp.Or(r.Health, &gen.NetworkInstance_Protocol_Pim_Global_Route_Health{})
		lost := h.Lost
		if lost == nil && h.Counters != nil {
			lost = h.Counters.ContinuityErrors
		}
		old, next := t.before[c], totals{r.GetCounters().GetPackets(), r.GetCounters().GetOctets(), *cmp.Or(lost, new(uint64))}
		now[c] = next
		if next.octets < old.octets { // it has been made again
			old = totals{}
		}
		rate := Rate{
			Channel: c, Incoming: r.GetIncomingInterface(), Outgoing: list(r.OutgoingInterfaces),
			Packets: perSecond(old.packets, next.packets), Bits: 8 * perSecond(old.octets, next.octets), Name: h.GetName(), Status: enum(h.Status),
		}
		if h.Counters != nil && h.Counters.BitRate != nil { // the daemon knows the times better
			rate.Bits = float64(*h.Counters.BitRate)
		}
		if lost != nil {
			rate.Loss = new(perSecond(old.lost, next.lost))
		}
		rates = append(rates, rate)
	}
	t.at, t.before = at, now
	return rates
}

// An Order compares two rates.
type Order func(a, b Rate) int

// Orders returns the ways to sort, by name.
func Orders() map[string]Order {
	const last = "\xff" // after any name
	loss := func(a, b Rate) int { return cmp.Compare(*cmp.Or(b.Loss, new(-1.0)), *cmp.Or(a.Loss, new(-1.0))) }
	return map[string]Order{
		"bits":    func(a, b Rate) int { return cmp.Compare(b.Bits, a.Bits) },
		"packets": func(a, b Rate) int { return cmp.Compare(b.Packets, a.Packets) },
		"loss":    loss,
		"health":  func(a, b Rate) int { return cmp.Or(Badness(b.Status)-Badness(a.Status), loss(a, b)) },
		"name":    func(a, b Rate) int { return strings.Compare(cmp.Or(a.Name, last), cmp.Or(b.Name, last)) },
		"group":   func(Rate, Rate) int { return 0 },
	}
}

// A Choice says which channels a view has. A filter that is zero lets all through.
type Choice struct {
	Groups, Sources netip.Prefix
	Interface, Name string
	OnlyUnhealthy   bool

	Order Order
	Most  int
}

func (c Choice) admits(r Rate) bool {
	switch {
	case c.Groups.IsValid() && !c.Groups.Contains(r.Group), c.Sources.IsValid() && !c.Sources.Contains(r.Source):
		return false
	case c.Interface != "" && r.Incoming != c.Interface && !slices.Contains(r.Outgoing, c.Interface):
		return false
	case c.OnlyUnhealthy && !r.IsUnhealthy():
		return false
	}
	return strings.Contains(strings.ToLower(r.Name), strings.ToLower(c.Name))
}

// Next takes a reading, and returns a view of the channels that are active or unhealthy. Discard the first call's.
func (t *Top) Next(at time.Time, root *tree.Node, choice Choice) View {
	view := View{Time: at, Busiest: []Rate{}}
	for _, r := range t.Read(at, root) {
		if !choice.admits(r) {
			continue
		}
		view.Routes++
		view.Packets += r.Packets
		view.Bits += r.Bits
		if r.Packets > 0 {
			view.Active++
		}
		if r.IsUnhealthy() {
			view.Unhealthy++
		}
		if r.Packets > 0 || r.IsUnhealthy() {
			view.Busiest = append(view.Busiest, r)
		}
	}
	slices.SortFunc(view.Busiest, func(a, b Rate) int { return cmp.Or(choice.Order(a, b), a.compare(b.Channel)) })
	view.Busiest = view.Busiest[:min(choice.Most, len(view.Busiest))]
	return view
}

// Cells implements [Row].
func (r Rate) Cells() []string {
	var loss string
	if r.Loss != nil {
		loss = fmt.Sprintf("%.0f", *r.Loss)
	}
	return r.cells(fmt.Sprintf("%.3f", r.Bits/1e6), fmt.Sprintf("%.0f", r.Packets), r.Incoming, List(r.Outgoing), r.Status, loss, r.Name)
}

// Print writes it for people.
func (v View) Print(w io.Writer) error {
	fmt.Fprintf(w, "%s  %d of %d routes active, %.3f Mbit/s, %.0f packets/s, %d unhealthy\n", v.Time.Format(time.TimeOnly), v.Active, v.Routes, v.Bits/1e6, v.Packets, v.Unhealthy)
	return Print(w, []string{"SOURCE", "GROUP", "MBIT/S", "PACKETS/S", "IN", "OUT", "HEALTH", "LOST/S", "NAME"}, v.Busiest)
}
