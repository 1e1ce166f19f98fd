package health

import (
	"time"

	"github.com/coppice-net/coppice/internal/health/history"
	"github.com/coppice-net/coppice/protocols/engine"
)

const (
	// A pause is an event if it lasts minGap, and unusual times as long as the stream's usual ones.
	minGap, unusual = 20 * time.Millisecond, 3
	// learning is how long it takes to know those.
	learning = 2 * time.Second
	// episodeEnd is the time without damage that ends an event. So steady loss fills no ring.
	episodeEnd = 2 * time.Second
	// amendEvery is how often an event that goes on is brought up to date.
	amendEvery = 5 * time.Second
)

// A gapWatch turns a stream's losses and pauses into events.
type gapWatch struct {
	usual   time.Duration
	episode *episode // nil while all is well
}

type episode struct {
	event             history.Event
	latest, published engine.Instant
}

// isUnusual also learns. What is usual rises by half at most, so that one outage does not hide the next.
func (g *gapWatch) isUnusual(gap time.Duration, learnt bool) bool {
	usual := g.usual
	g.usual = max(usual-usual/64, gap)
	if learnt {
		g.usual = min(g.usual, max(usual+usual/2, minGap))
	}
	return learnt && gap >= max(minGap, unusual*usual)
}

func (w *Watcher) recordGap(now engine.Instant, s *stream, gap time.Duration) {
	m, g := s.monitor, &s.monitor.gaps
	lost, errors := growth(m.samples[1].lost, m.latest().lost), growth(m.samples[1].errors, m.latest().errors)
	learnt := now.Sub(max(s.wantedSince, m.since)) > learning
	if gap > 0 && !g.isUnusual(gap, learnt) && gap <= m.profile.Silence {
		gap = 0
	}
	damaged := lost > 0 || errors > 0 || gap > 0
	if g.episode == nil && damaged {
		// A loss is known for one a period after its gap.
		began := now.Add(-max(gap, Period))
		event := history.Event{At: began, Kind: history.Gap, Channel: s.channel, Lost: lost, Errors: errors, Silence: gap}
		g.episode = &episode{event: w.history.Add(event), latest: now, published: now}
		return
	}
	e := g.episode
	if e == nil {
		return
	}
	if damaged {
		e.event.Lost += lost
		e.event.Errors += errors
		e.event.Silence = max(e.event.Silence, gap)
		e.event.Lasted += now.Sub(e.latest)
		e.latest = now
	}
	switch {
	case now.Sub(e.latest) >= episodeEnd:
		g.end(&w.history)
	case e.event.Lasted < time.Second, now.Sub(e.published) >= amendEvery:
		e.amend(&w.history)
	}
}

func (e *episode) amend(h *history.History) {
	if e.latest > e.published {
		h.Amend(e.event)
		e.published = e.latest
	}
}

// end gives the event of any episode its last figures.
func (g *gapWatch) end(h *history.History) {
	if g.episode != nil {
		g.episode.amend(h)
		g.episode = nil
	}
}
