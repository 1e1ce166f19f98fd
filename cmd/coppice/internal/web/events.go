package web

import (
	"cmp"
	"slices"
	"sync"

	"github.com/coppice-net/coppice/internal/health/history"
	"github.com/coppice-net/coppice/internal/manage/show"
)

// An eventLog is a copy of a router's history. It is safe for concurrent use.
type eventLog struct {
	mu               sync.Mutex
	router, channels []show.Event // by ID
}

// add takes events of which some leaves may have come before, or be yet to come.
func (l *eventLog) add(events []show.Event, fresh bool) {
	slices.SortFunc(events, func(a, b show.Event) int { return cmp.Compare(a.ID, b.ID) })
	l.mu.Lock()
	defer l.mu.Unlock()
	if fresh {
		l.router, l.channels = nil, nil
	}
	for _, e := range events {
		if e.Group.IsValid() {
			l.channels = merge(l.channels, e, history.ChannelEvents)
		} else {
			l.router = merge(l.router, e, history.RouterEvents)
		}
	}
}

func merge(events []show.Event, e show.Event, limit int) []show.Event {
	at, known := slices.BinarySearchFunc(events, e.ID, func(e show.Event, id uint64) int { return cmp.Compare(e.ID, id) })
	if !known {
		events = slices.Insert(events, at, e)
		return events[max(0, len(events)-limit):]
	}
	old := &events[at]
	old.Time, old.Source = cmp.Or(e.Time, old.Time), cmp.Or(e.Source, old.Source)
	old.Kind, old.Text = cmp.Or(e.Kind, old.Kind), cmp.Or(e.Text, old.Text)
	return events
}

// latest returns up to so many of the router's own that are wanted, and as many of its channels'.
func (l *eventLog) latest(most int, wanted func(show.Event) bool) (found []show.Event) {
	l.mu.Lock()
	defer l.mu.Unlock()
	for _, events := range [][]show.Event{l.router, l.channels} {
		limit := len(found) + most
		for n := len(events) - 1; n >= 0 && len(found) < limit; n-- {
			if wanted(events[n]) {
				found = append(found, events[n])
			}
		}
	}
	return found
}
