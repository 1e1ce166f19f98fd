package health

import (
	"fmt"
	"time"

	"github.com/coppice-net/coppice/internal/health/alarm"
	"github.com/coppice-net/coppice/internal/health/history"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
)

const (
	// minLag is the least by which a path must fall behind the other to count as silent.
	minLag = 300 * time.Millisecond
	// joinTime is allowed beside that for a path's first packet.
	joinTime = time.Second
)

// A pathWatch tells a dead path from a slow one, and from a pause of the sender.
type pathWatch struct {
	since engine.Instant // when the paths were joined
	heard [2]engine.Instant
	// ahead holds, for each path, the time of a packet that the other has brought since its own last.
	ahead [2]engine.Instant

	silent    string // see [Status.SilentPath]
	failovers uint64
}

// follow returns the path that is silent while the other delivers, if there is one.
func (p *pathWatch) follow(now engine.Instant, heard [2]engine.Instant, skew time.Duration) (path int, silent bool) {
	skew = max(skew, minLag)
	for own := range heard {
		other := heard[1-own]
		if heard[own] != p.heard[own] {
			p.ahead[own] = 0
		}
		if p.ahead[own] == 0 && other > max(heard[own], p.since.Add(skew)) { // its twin may have come before the join
			p.ahead[own] = other
		}
		starting := heard[own] < p.since && now.Sub(p.since) < joinTime
		if p.ahead[own] != 0 && now.Sub(p.ahead[own]) > skew && other.Sub(heard[own]) > skew && !starting {
			path, silent = own, true
		}
	}
	p.heard = heard
	return path, silent
}

// isProtected reports whether a channel is meant to have two paths. Its route may be nil.
func (w *Watcher) isProtected(c inet.Channel, r *route) bool {
	if r == nil || c.IsAnySource() && !r.bidir { // its sources are
		return false
	}
	return r.protection != forwarding.NotCovered || w.redundant[c] != nil
}

func (w *Watcher) judgeProtection(now engine.Instant, s *stream) {
	redundant := w.redundant[s.channel]
	switch {
	case !s.route.wanted || !w.isProtected(s.channel, s.route):
		w.excuse(now, s, alarm.Unprotected)
	case redundant != nil:
		w.judge(now, s, alarm.Unprotected, w.findSilentLeg(now, s, redundant))
	case s.route.protection == forwarding.Protected:
		w.judge(now, s, alarm.Unprotected, w.findSilentPath(now, s))
	case s.route.protection != forwarding.Pending:
		w.judge(now, s, alarm.Unprotected, func() (link, words string) { return s.via, "is not protected: " + lacks[s.route.protection] })
	}
}

var lacks = map[forwarding.ProtectionStatus]string{
	forwarding.NoSecondPath:     "there is no second path",
	forwarding.NoRoom:           "the merge has no room for it",
	forwarding.DifferentPackets: "its two paths lead to different senders",
}

func (w *Watcher) findSilentPath(now engine.Instant, s *stream) finding {
	links := [2]string{s.route.incoming, s.route.second}
	heard := [2]engine.Instant{w.dataplane.Arrived(s.channel, links[0]).LastPacket, w.dataplane.Arrived(s.channel, links[1]).LastPacket}
	path, silent := s.paths.follow(now, heard, w.window)
	s.paths.silent = ""
	if !silent {
		return nil
	}
	s.paths.silent = links[path]
	return func() (link, words string) {
		return links[path], fmt.Sprintf("is not protected: it comes by %s, and not by %s", links[1-path], links[path])
	}
}

func (w *Watcher) findSilentLeg(now engine.Instant, s *stream, settings *forwarding.RedundantStream) finding {
	state := w.dataplane.Stream(s.channel)
	if state.Failovers > s.paths.failovers && settings.Mode == forwarding.Failover {
		w.history.Add(history.Event{At: now, Kind: history.Failover, Channel: s.channel, Subject: state.Active.String()})
	}
	s.paths.failovers = state.Failovers

	skew := settings.MaxSkew
	if settings.Mode == forwarding.Failover {
		skew = settings.Silence
	}
	path, silent := s.paths.follow(now, [2]engine.Instant{state.Legs[0].LastPacket, state.Legs[1].LastPacket}, skew)
	if !silent {
		return nil
	}
	return func() (link, words string) {
		leg := forwarding.Leg(path)
		if r := w.routes.Get(settings.Channel(leg)); r != nil {
			link = r.incoming
		}
		return link, fmt.Sprintf("is not protected: its %v leg is silent", leg)
	}
}
