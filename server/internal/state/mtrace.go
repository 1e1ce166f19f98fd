package state

import (
	"cmp"
	"slices"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/internal/router"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/mtrace"
)

// An mtraceTable has a row while the responder is enabled.
type mtraceTable struct {
	at      tree.Path
	row     *rowTable[struct{}, router.MtraceState]
	latest  *router.MtraceState
	enabled bool
}

func (s *instance) addMtrace() {
	at := s.name.MulticastPath().To("mtrace")
	s.mtrace = mtraceTable{at: at, row: add(s, single(at, renderMtrace)), latest: &router.MtraceState{}}
}

func (t *mtraceTable) configure(root *tree.Node) {
	leaf := root.Find(t.at.To("config/enabled")...)
	enabled := leaf != nil && slices.Contains(leaf.Values, "true")
	if t.enabled && !enabled {
		t.row.set(struct{}{}, nil)
	}
	t.enabled = enabled
	t.publish(t.latest)
}

// publish takes nil for no change.
func (t *mtraceTable) publish(state *router.MtraceState) {
	t.latest = cmp.Or(state, t.latest)
	if t.enabled && state != nil {
		t.row.set(struct{}{}, state)
	}
}

func renderMtrace(n *tree.Node, s *router.MtraceState, _ bool) {
	v4, v6 := &s.Families[inet.IPv4], &s.Families[inet.IPv6]
	dropped := func(reason mtrace.Drop) *uint64 { return new(v4.Drops[reason] + v6.Drops[reason]) }
	n.Write(&gen.NetworkInstance_Multicast_Mtrace{
		LastRefused: addr(s.LastRefused),
		Counters: &gen.NetworkInstance_Multicast_Mtrace_Counters{
			QueriesReceived: new(v4.QueriesReceived + v6.QueriesReceived), RequestsReceived: new(v4.RequestsReceived + v6.RequestsReceived),
			RequestsSent: new(v4.RequestsSent + v6.RequestsSent), RepliesSent: new(v4.RepliesSent + v6.RepliesSent), SendFailures: &s.SendFailures,
		},
		Drops: &gen.NetworkInstance_Multicast_Mtrace_Drops{
			Malformed: dropped(mtrace.DropMalformed), Unsupported: dropped(mtrace.DropUnsupported), BadAddress: dropped(mtrace.DropBadAddress),
			Client: dropped(mtrace.DropClient), Peer: dropped(mtrace.DropPeer), Forged: dropped(mtrace.DropForged), Hops: dropped(mtrace.DropHops),
			Duplicate: dropped(mtrace.DropDuplicate), NotForwarder: dropped(mtrace.DropNotForwarder), Rate: dropped(mtrace.DropRate),
		},
	})
}
