package show

import (
	"cmp"
	"fmt"
	"io"
	"slices"
	"time"

	"github.com/coppice-net/coppice/internal/manage/tree"
)

// TopPaths returns what [Top] needs.
func TopPaths() []string {
	return []string{RoutesPath + "/counters", RoutesPath + "/incoming-interface", RoutesPath + "/outgoing-interfaces"}
}

// Top works out rates from one reading of the routes to the next.
type Top struct {
	at     time.Time
	before map[Channel]Route
}

// A View is the busiest channels, and the sum of all.
type View struct {
	Time    time.Time `json:"time"`
	Routes  int       `json:"routes"`
	Active  int       `json:"active"`
	Packets float64   `json:"packets-per-second"`
	Bits    float64   `json:"bits-per-second"`
	Busiest []Rate    `json:"busiest"`
}

// A Rate is what comes in of one channel.
type Rate struct {
	Channel

	Incoming string   `json:"incoming-interface,omitzero"`
	Outgoing []string `json:"outgoing-interfaces"`
	Packets  float64  `json:"packets-per-second"`
	Bits     float64  `json:"bits-per-second"`
}

// Next takes a reading, and returns the rates since the last. Discard the first call's view.
func (t *Top) Next(at time.Time, root *tree.Node, most int) View {
	routes := Routes(root)
	seconds := at.Sub(t.at).Seconds()
	view := View{Time: at, Routes: len(routes), Busiest: []Rate{}}
	now := map[Channel]Route{}
	for _, r := range routes {
		c := Channel{r.Source, r.Group}
		old := t.before[c]
		now[c] = r
		if r.Packets < old.Packets { // it has been made again
			old = Route{}
		}
		if r.Packets > old.Packets {
			rate := Rate{c, r.Incoming, r.Outgoing, float64(r.Packets-old.Packets) / seconds, 8 * float64(r.Octets-min(r.Octets, old.Octets)) / seconds}
			view.Busiest = append(view.Busiest, rate)
			view.Packets += rate.Packets
			view.Bits += rate.Bits
		}
	}
	t.at = at
	t.before = now
	view.Active = len(view.Busiest)
	slices.SortStableFunc(view.Busiest, func(a, b Rate) int { return cmp.Compare(b.Bits, a.Bits) })
	view.Busiest = view.Busiest[:min(most, view.Active)]
	return view
}

// Cells implements [Row].
func (r Rate) Cells() []string {
	return r.cells(fmt.Sprintf("%.3f", r.Bits/1e6), fmt.Sprintf("%.0f", r.Packets), r.Incoming, listCell(r.Outgoing))
}

// Print writes it for people.
func (v View) Print(w io.Writer) error {
	fmt.Fprintf(w, "%s  %d of %d routes active, %.3f Mbit/s, %.0f packets/s\n", v.Time.Format(time.TimeOnly), v.Active, v.Routes, v.Bits/1e6, v.Packets)
	return Print(w, []string{"SOURCE", "GROUP", "MBIT/S", "PACKETS/S", "IN", "OUT"}, v.Busiest)
}
