package router

import (
	"log/slog"

	"github.com/coppice-net/coppice/dataplane/forward"
	"github.com/coppice-net/coppice/internal/router/control"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
)

// StreamStatus is the part of a redundant stream's state that seldom changes.
type StreamStatus struct {
	Mode      forwarding.RedundancyMode
	Receiving [forwarding.Legs]bool
	Active    forwarding.Leg // in a failover
}

// With returns the status as the dataplane has it now.
func (s StreamStatus) With(state forward.StreamState) StreamStatus {
	for leg := range forwarding.Legs {
		s.Receiving[leg] = state.Legs[leg].Receiving
	}
	if s.Mode == forwarding.Failover {
		s.Active = state.Active
	}
	return s
}

// A streamWatch tells telemetry and the log what the dataplane has done about redundant streams.
// That decides by itself and sends no signal, so it is asked each second.
type streamWatch struct {
	last    map[inet.Channel]StreamStatus
	changes []engine.Change[inet.Channel, StreamStatus]
}

func (w *streamWatch) follow(out *control.Output) {
	for _, c := range out.Streams {
		if c.State == nil {
			delete(w.last, c.Key)
			w.changes = append(w.changes, engine.Change[inet.Channel, StreamStatus]{Key: c.Key})
		} else {
			w.set(c.Key, StreamStatus{Mode: c.State.Mode})
		}
	}
}

func (w *streamWatch) set(c inet.Channel, status StreamStatus) {
	w.last[c] = status
	w.changes = append(w.changes, engine.Change[inet.Channel, StreamStatus]{Key: c, State: &status})
}

func (w *streamWatch) take() []engine.Change[inet.Channel, StreamStatus] {
	changes := w.changes
	w.changes = nil
	return changes
}

// watchStreams reports whether it has something to publish.
func (in *instance) watchStreams() bool {
	for c, old := range in.streams.last {
		next := old.With(in.backend.Stream(c))
		if next == old {
			continue
		}
		in.streams.set(c, next)
		stream := slog.String("stream", c.String())
		if next.Active != old.Active {
			warn(in.log, "a redundant stream has changed its leg", stream, slog.String("to", next.Active.String()))
		}
		for leg := range forwarding.Legs {
			if next.Receiving != old.Receiving && !next.Receiving[leg] && next.Receiving[1-leg] {
				warn(in.log, "a redundant stream has only one leg", stream, slog.String("silent", leg.String()))
			}
		}
	}
	return len(in.streams.changes) > 0
}
