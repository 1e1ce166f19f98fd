package web

import (
	"cmp"
	"context"
	"maps"
	"math"
	"slices"
	"strings"
	"sync"
	"time"

	"github.com/coppice-net/coppice/internal/manage/show"
	"github.com/coppice-net/coppice/protocols/inet"
)

// A status is a channel's health, as the pages have it.
type status string

// These two are beside the models' own.
const (
	unknown     status = "UNKNOWN" // a router that has it cannot be reached
	unmonitored status = "UNMONITORED"
)

// statuses has the worst first.
var statuses = []status{"SILENT", "DAMAGED", "DEGRADED", unknown, "OK", unmonitored, "IDLE"}

func (s status) rank() int { return slices.Index(statuses, s) }

// IsBad holds for a status that some one router is to blame for.
func (s status) IsBad() bool { return s.rank() <= unknown.rank() }

// Sign tells the statuses apart by shape.
func (s status) Sign() string {
	return []string{"✖", "▲", "◆", "?", "●", "·", "○"}[max(0, s.rank())]
}

// Word is how a page says it.
func (s status) Word() string {
	if s == "OK" {
		return "OK"
	}
	return string(s[:1]) + strings.ToLower(string(s[1:]))
}

// A channel is one as all routers together see it. Its figures are those of the router where it is worst.
type channel struct {
	inet.Channel

	Name    string
	Status  status
	Router  string
	Routers int
	Bits    float64
	Loss    *float64 // a second, if it can be counted

	*trend
}

// A trend is what stays of a channel from one merge to the next.
type trend struct {
	search string // what a search looks in
	name   string // as that has it
	points []point
	loss   float32 // the highest since the last point
}

func (c *channel) compare(d *channel) int {
	loss := func(c *channel) float64 { return *cmp.Or(c.Loss, new(float64)) }
	// Loss only tells equals apart by its presence, or rows would change places all the time.
	return cmp.Or(c.Status.rank()-d.Status.rank(), cmp.Compare(min(1, math.Ceil(loss(d))), min(1, math.Ceil(loss(c)))))
}

// A channelTable is safe for concurrent use.
type channelTable struct {
	mu     sync.Mutex
	sorted []*channel
	byKey  map[inet.Channel]*channel
}

func (t *channelTable) follow(ctx context.Context, routers []*router) {
	for tick, plotted := time.Tick(pollPeriod/2), (time.Time{}); ; {
		var states []routerState
		for _, r := range routers {
			states = append(states, r.snapshot())
		}
		plot := time.Since(plotted) > plotPeriod-pollPeriod/4
		if plot {
			plotted = time.Now()
		}
		t.merge(states, plot)
		select {
		case <-ctx.Done():
			return
		case <-tick:
		}
	}
}

func (t *channelTable) merge(routers []routerState, plot bool) {
	byKey := map[inet.Channel]*channel{}
	hasSource := map[inet.Channel]bool{}
	for _, r := range routers {
		for _, rate := range r.rates {
			c := channelAt(r, rate)
			hasSource[inet.AnySource(c.Group)] = hasSource[inet.AnySource(c.Group)] || !c.IsAnySource()
			byKey[c.Channel] = worse(byKey[c.Channel], c)
		}
	}
	// A group's sources stand for it, unless it has a fault of its own.
	maps.DeleteFunc(byKey, func(key inet.Channel, c *channel) bool { return hasSource[key] && c.Status.rank() >= unknown.rank() })
	sorted := slices.SortedFunc(maps.Values(byKey), func(a, b *channel) int { return cmp.Or(a.compare(b), a.Compare(b.Channel)) })

	t.mu.Lock()
	defer t.mu.Unlock()
	for key, c := range byKey {
		c.trend = &trend{}
		if old := t.byKey[key]; old != nil {
			c.trend = old.trend
		}
		if c.search == "" || c.name != c.Name {
			c.search, c.name = strings.ToLower(c.Name+" "+key.String()), c.Name
		}
		c.follow(plot)
	}
	t.sorted, t.byKey = sorted, byKey
}

func channelAt(r routerState, rate show.Rate) *channel {
	c := &channel{Channel: inet.Channel(rate.Channel), Name: rate.Name, Status: unknown, Router: r.Name, Routers: 1}
	if r.Failure == "" {
		c.Status, c.Bits, c.Loss = cmp.Or(status(rate.Status), unmonitored), rate.Bits, rate.Loss
	}
	return c
}

// worse takes nil for the first.
func worse(a, b *channel) *channel {
	if a == nil {
		return b
	}
	name, routers := cmp.Or(a.Name, b.Name), a.Routers+b.Routers
	if cmp.Or(b.compare(a), cmp.Compare(min(1, a.Bits), min(1, b.Bits))) < 0 {
		a = b
	}
	a.Name, a.Routers = name, routers
	return a
}

// A row is a channel with its plot.
type row struct {
	*channel

	Plot plot
}

// A selection is a page of the channels that a search has found.
type selection struct {
	Rows []row
	// Counts has those found, by status, whichever status was asked for. Total has those of that status.
	Counts map[status]int
	Total  int
}

func (t *channelTable) choose(search string, only status, skip, most int) selection {
	words := strings.Fields(strings.ToLower(search))
	s := selection{Counts: map[status]int{}}
	t.mu.Lock()
	defer t.mu.Unlock()
	for _, c := range t.sorted {
		if !hasAll(c.search, words) {
			continue
		}
		s.Counts[c.Status]++
		if only != "" && c.Status != only {
			continue
		}
		s.Total++
		if s.Total > skip && len(s.Rows) < most {
			s.Rows = append(s.Rows, row{c, plotOf(c.points)})
		}
	}
	return s
}

// find returns nil if no router has the channel.
func (t *channelTable) find(key inet.Channel) *row {
	t.mu.Lock()
	defer t.mu.Unlock()
	c := t.byKey[key]
	if c == nil {
		return nil
	}
	return &row{c, plotOf(c.points)}
}

// names returns a function that gives the channels' names.
func (t *channelTable) names() func(inet.Channel) string {
	t.mu.Lock()
	defer t.mu.Unlock()
	byKey := t.byKey
	return func(key inet.Channel) string { return cmp.Or(byKey[key], &channel{}).Name }
}
