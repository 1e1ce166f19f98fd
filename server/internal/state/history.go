package state

import (
	"cmp"
	"runtime"
	"slices"
	"strconv"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/health/history"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/protocols/engine"
)

var eventKinds = [...]gen.E_Event_Kind{
	history.Joined: gen.Event_Kind_JOIN, history.Left: gen.Event_Kind_LEAVE, history.Switched: gen.Event_Kind_SWITCH,
	history.Takeover: gen.Event_Kind_TAKEOVER, history.Failover: gen.Event_Kind_FAILOVER, history.Gap: gen.Event_Kind_GAP,
	history.Raised: gen.Event_Kind_ALARM, history.Cleared: gen.Event_Kind_CLEAR, history.Started: gen.Event_Kind_START, history.Elected: gen.Event_Kind_DR,
}

func subjectOf(k history.Key) string {
	if !k.Group.IsValid() {
		return "router"
	}
	return k.Group.String()
}

func (s *instance) addHistory() {
	at := s.name.MulticastPath().To("history")
	s.events = add(s, rowTable[history.Key, history.Event]{
		schema:  at.To("event").Schema(),
		compare: func(a, b history.Key) int { return cmp.Compare(a.ID, b.ID) },
		path:    func(k history.Key) tree.Path { return at.To("event", subjectOf(k), strconv.FormatUint(k.ID, 10)) },
		render: func(n *tree.Node, k history.Key, e *history.Event, _ bool) {
			n.Write(&gen.NetworkInstance_Multicast_Event{
				Subject: new(subjectOf(k)), Id: &k.ID, Source: addr(e.Channel.Source),
				Time: s.wallTime(e.At), Kind: eventKinds[e.Kind], Text: new(e.Text()),
			})
		},
	})
}

// SetEvents takes in the new ones, and forgets the old.
func (s *Store) SetEvents(vrf string, changes []engine.Change[history.Key, history.Event]) {
	for some := range slices.Chunk(changes, copyStep) {
		s.mu.Lock()
		if in := s.instances[vrf]; in != nil {
			setAll(in.events, some)
		}
		s.mu.Unlock()
		runtime.Gosched()
	}
}
