package sim

import (
	"maps"
	"math/rand/v2"
	"slices"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/bfd"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
)

// A detector is a router's BFD. It runs on while the daemon is killed, which stands for the
// dataplane's answers.
type detector struct {
	router   *Router
	engine   *bfd.Engine // nil until a session is asked for
	timer    timer.Timer
	sessions map[bfd.Key]*bfd.State
	memos    []bfd.Memo
}

// stop keeps the memos only for a daemon that is to go on from them.
func (d *detector) stop(remember bool) {
	d.router.clock.Stop(&d.timer)
	d.engine, d.memos = nil, nil
	for _, key := range slices.SortedFunc(maps.Keys(d.sessions), bfd.Key.Compare) {
		if remember && d.sessions[key].Restorable() {
			d.memos = append(d.memos, d.sessions[key].Memo(key))
		}
	}
	d.sessions = map[bfd.Key]*bfd.State{}
}

func (d *detector) setLinks(changes []engine.Change[string, bfd.Link]) {
	if len(changes) == 0 {
		return
	}
	r := d.router
	if d.engine == nil {
		d.engine = bfd.New(rand.New(rand.NewPCG(r.rand.Uint64(), 0)))
		d.engine.Restore(d.memos)
	}
	for _, c := range changes {
		d.engine.SetLink(r.Now(), c.Key, r.Family, c.State)
	}
	d.flush()
}

func (d *detector) receive(link string, packet inet.Datagram) {
	if d.engine != nil {
		d.engine.Receive(d.router.Now(), link, packet)
		d.flush()
	}
}

func (d *detector) flush() {
	r := d.router
	out := d.engine.Flush()
	for _, p := range out.Packets {
		r.port(p.Interface).sendControl(p.Datagram)
	}
	for _, c := range out.Sessions {
		if liveness := livenessOf(c.State); liveness != livenessOf(d.sessions[c.Key]) {
			r.after(0, func() { r.hearVerdict(c.Key, liveness) })
		}
	}
	record(d.sessions, out.Sessions)
	r.clock.StartAt(&d.timer, d.engine.Deadline(), func() {
		d.engine.Advance(r.Now())
		d.flush()
	})
}

func livenessOf(s *bfd.State) engine.Liveness {
	if s == nil {
		return engine.Unmonitored
	}
	return s.Liveness
}

func (r *Router) hearVerdict(key bfd.Key, liveness engine.Liveness) {
	if r.plane != nil {
		r.plane.SetLiveness(r.Now(), key.Interface, key.Peer, liveness)
		r.flush()
	}
}

// Sessions returns the router's BFD sessions.
func (r *Router) Sessions() map[bfd.Key]*bfd.State { return r.detector.sessions }
