package aggregate

import "sync"

// A mailbox carries states from the loop to the reconciler. It keeps only the latest of
// each aggregate, so the loop never waits for a slow reconciler.
type mailbox struct {
	ready chan struct{}

	mu      sync.Mutex
	states  map[string]*State // nil for an aggregate that is gone
	failure error
}

func newMailbox() *mailbox {
	return &mailbox{ready: make(chan struct{}, 1), states: map[string]*State{}}
}

func (m *mailbox) postState(name string, s *State) {
	m.mu.Lock()
	defer m.mu.Unlock()
	m.states[name] = s
	offer(m.ready, struct{}{})
}

// postFailure ignores nil.
func (m *mailbox) postFailure(err error) {
	if err == nil {
		return
	}
	m.mu.Lock()
	defer m.mu.Unlock()
	m.failure = err
	offer(m.ready, struct{}{})
}

func (m *mailbox) take() (map[string]*State, error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	states, failure := m.states, m.failure
	m.states = map[string]*State{}
	m.failure = nil
	return states, failure
}
