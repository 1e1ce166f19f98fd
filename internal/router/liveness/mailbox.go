package liveness

import (
	"sync"

	"github.com/coppice-net/coppice/protocols/bfd"
	"github.com/coppice-net/coppice/protocols/engine"
)

// A mailbox carries news from the loop, which must never wait. It keeps the latest state
// of each session.
type mailbox struct {
	ready chan struct{}

	mu      sync.Mutex
	states  map[bfd.Key]*bfd.State // nil for a session that is gone
	failure error

	told map[bfd.Key]told // belongs to the taker
}

// told is what the router knows of a session.
type told struct {
	liveness engine.Liveness
	failures uint64
}

func newMailbox() *mailbox {
	return &mailbox{ready: make(chan struct{}, 1), states: map[bfd.Key]*bfd.State{}, told: map[bfd.Key]told{}}
}

func (m *mailbox) post(changes []engine.Change[bfd.Key, bfd.State]) {
	m.mu.Lock()
	defer m.mu.Unlock()
	for _, c := range changes {
		m.states[c.Key] = c.State
		m.ring()
	}
}

// postFailure ignores nil.
func (m *mailbox) postFailure(err error) {
	if err == nil {
		return
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.failure = err
	m.ring()
}

func (m *mailbox) ring() {
	select {
	case m.ready <- struct{}{}:
	default:
	}
}

func (m *mailbox) take() (news News, failure error) {
	m.mu.Lock()
	states, failure := m.states, m.failure
	m.states = map[bfd.Key]*bfd.State{}
	m.failure = nil
	m.mu.Unlock()

	for _, key := range sortedKeys(states) {
		news.Sessions = append(news.Sessions, engine.Change[bfd.Key, bfd.State]{Key: key, State: states[key]})
		news.Verdicts = append(news.Verdicts, m.verdicts(key, states[key])...)
	}
	return news, failure
}

// verdicts includes a failure that is already over, since the peer has dropped our Joins.
func (m *mailbox) verdicts(key bfd.Key, s *bfd.State) (verdicts []Verdict) {
	was := m.told[key]
	var is told
	delete(m.told, key)
	if s != nil {
		is = told{s.Liveness, s.Counters.Failures}
		m.told[key] = is
	}
	if is.failures > was.failures && is.liveness == engine.Alive {
		was.liveness = engine.Dead
		verdicts = append(verdicts, Verdict{key, engine.Dead})
	}
	if is.liveness != was.liveness {
		verdicts = append(verdicts, Verdict{key, is.liveness})
	}
	return verdicts
}
