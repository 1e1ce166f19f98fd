package watch

import (
	"slices"

	"github.com/coppice-net/coppice/internal/health"
	"github.com/coppice-net/coppice/protocols/inet"
)

// Readings are what the watcher of one network instance has found. They are safe for concurrent use.
type Readings struct {
	watch *Watch
	vrf   string
}

// Readings returns those of an instance, which need not exist.
func (w *Watch) Readings(vrf string) Readings { return Readings{w, vrf} }

// Reading returns a channel's figures over the last second.
func (r Readings) Reading(c inet.Channel) health.Reading {
	w := r.watch
	w.mu.Lock()
	defer w.mu.Unlock()
	if in := w.instances[r.vrf]; in != nil {
		return in.Reading(c)
	}
	return health.Reading{}
}

// Exported returns the channels that have metrics of their own, and how many others are monitored.
func (r Readings) Exported() (channels []inet.Channel, others int) {
	named, unnamed, limit := r.monitored()
	slices.SortFunc(named, inet.Channel.Compare)
	slices.SortFunc(unnamed, inet.Channel.Compare)
	channels = slices.Concat(slices.Compact(named), slices.Compact(unnamed))
	return channels[:min(limit, len(channels))], max(0, len(channels)-limit)
}

// monitored may return a channel twice.
func (r Readings) monitored() (named, unnamed []inet.Channel, limit int) {
	w := r.watch
	w.mu.Lock()
	defer w.mu.Unlock()
	in := w.instances[r.vrf]
	if in == nil {
		return nil, nil, 0
	}
	w.take(in, func(yield func(struct{}) bool) {
		for c, name := range in.Monitored() {
			if name != "" {
				named = append(named, c)
			} else {
				unnamed = append(unnamed, c)
			}
			if !yield(struct{}{}) {
				return
			}
		}
	})
	return named, unnamed, in.config.MetricChannels
}
