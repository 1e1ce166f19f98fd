package router

// This file is how the loop and BFD's own loop tell each other of the neighbours.

import (
	"log/slog"

	"github.com/coppice-net/coppice/internal/router/liveness"
	"github.com/coppice-net/coppice/internal/shared/logging"
	"github.com/coppice-net/coppice/protocols/bfd"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
)

// detector is the loop's part of a [liveness.Driver].
type detector interface {
	SetLinks(f inet.Family, changes []engine.Change[string, bfd.Link], indexes map[string]int)
	Restore()
	Wake()
	Sync()
}

// askForSessions waits at the start, when the sessions must open together with their memos.
func (l *loop) askForSessions(f inet.Family, changes []engine.Change[string, bfd.Link]) {
	if len(changes) == 0 {
		return
	}
	l.detector.SetLinks(f, changes, l.ports.indexes)
	if l.phase == serving {
		l.detector.Wake()
	}
}

// hearFromBFD runs on a goroutine of BFD's.
func (l *loop) hearFromBFD(news liveness.News) {
	if len(news.Verdicts) > 0 {
		_ = l.do(func() { l.followVerdicts(news.Verdicts) }) // a router that has stopped has no neighbours
	}
	if len(news.Sessions) > 0 {
		l.publish(Report{BFD: news.Sessions})
	}
}

var verdictMessages = [...]string{
	engine.Unmonitored: "BFD no longer watches a neighbour",
	engine.Alive:       "a BFD session is up",
	engine.Dead:        "a BFD session has failed: the neighbour is silent",
	engine.OneWay:      "a BFD session has failed: the neighbour does not hear us",
}

func (l *loop) followVerdicts(verdicts []liveness.Verdict) {
	for _, v := range verdicts {
		in := l.ownerOf(l.links[v.Interface].Index)
		if in == nil {
			continue
		}
		in.plane(v.Peer).SetLiveness(l.now(), v.Interface, v.Peer, v.Liveness)
		in.log.Write(logging.PIM, slog.LevelInfo, verdictMessages[v.Liveness], logging.On(v.Interface), slog.String("neighbor", v.Peer.String()))
	}
}
