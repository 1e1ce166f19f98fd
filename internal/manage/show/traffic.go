package show

import (
	"fmt"
	"io"
	"net/netip"
	"strconv"
	"time"

	"github.com/coppice-net/coppice/internal/lab/traffic"
)

type reading traffic.Reading

func (r reading) sender() string {
	if !r.From.IsValid() {
		return "others"
	}
	return r.From.String()
}

// Cells implements [Row].
func (r reading) Cells() []string {
	count := func(n uint64) string { return strconv.FormatUint(n, 10) }
	h := r.Health
	return []string{r.sender(), count(r.Received), count(r.Octets), countCell(h.Lost), countCell(h.Repeated)}
}

// PrintReadings writes a meter's totals as a table.
func PrintReadings(w io.Writer, readings []traffic.Reading) error {
	var rows []reading
	for _, r := range readings {
		rows = append(rows, reading(r))
	}
	return Print(w, []string{"SENDER", "RECEIVED", "OCTETS", "LOST", "DUPLICATED"}, rows)
}

// Rates shows a meter while it runs.
type Rates struct {
	at     time.Duration
	before map[netip.AddrPort]traffic.Reading
}

// Print writes a line for each sender, with its rate since the last call.
func (rs *Rates) Print(w io.Writer, at time.Duration, readings []traffic.Reading) {
	if len(readings) == 0 {
		fmt.Fprintf(w, "%5.0fs  nothing yet\n", at.Seconds())
	}
	now := map[netip.AddrPort]traffic.Reading{}
	seconds := (at - rs.at).Seconds()
	for _, r := range readings {
		before := rs.before[r.From]
		now[r.From] = r
		fmt.Fprintf(w, "%5.0fs  %s  %s, %.0f packets/s, %.2f Mbit/s, %d received, %s\n", at.Seconds(), reading(r).sender(), r.Health.Kind,
			float64(r.Received-before.Received)/seconds, float64(r.Octets-before.Octets)*8/1e6/seconds, r.Received, r.Health.Words())
	}
	rs.at = at
	rs.before = now
}
