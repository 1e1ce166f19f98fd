package state

import (
	"cmp"
	"net/netip"
	"strings"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim"
	"github.com/coppice-net/coppice/server/internal/config"
)

var protections = [...]gen.E_Route_Protection{ // absent if no policy concerns the route
	forwarding.Protected: gen.Route_Protection_PROTECTED, forwarding.Pending: gen.Route_Protection_PENDING,
	forwarding.NoSecondPath: gen.Route_Protection_NO_SECOND_PATH, forwarding.NoRoom: gen.Route_Protection_NO_ROOM,
	forwarding.DifferentPackets: gen.Route_Protection_DIFFERENT_PACKETS,
}

func (r *route) protection() forwarding.Protection {
	if r.pim != nil {
		return r.pim.Protection
	}
	return r.proxy.Protection
}

// A protectionTable counts the channels of each policy of live-live.
type protectionTable struct {
	policies *rowTable[string, coverage]
	keys     map[string]netip.Prefix // of the policies
	counts   map[netip.Prefix]coverage
	stale    bool
}

type coverage struct{ protected, unprotected int }

func policiesPath(in config.Instance) tree.Path { return in.PIMPath().To("global/live-live/policies") }

func (s *instance) addProtection() {
	s.pim.protection.counts = map[netip.Prefix]coverage{}
	s.pim.protection.policies = add(s, rowTable[string, coverage]{
		schema:  policiesPath(s.name).To("policy").Schema(),
		compare: strings.Compare,
		path:    func(key string) tree.Path { return policiesPath(s.name).To("policy", key) },
		render: func(n *tree.Node, _ string, c *coverage, _ bool) {
			n.Write(&gen.NetworkInstance_Protocol_Pim_Global_LiveLive_Policy{
				Status: c.status(), ProtectedChannels: new(uint32(c.protected)), UnprotectedChannels: new(uint32(c.unprotected)),
			})
		},
		shared: true,
	})
}

func (c coverage) status() gen.E_Policy_Status {
	switch {
	case c == coverage{}:
		return gen.Policy_Status_IDLE
	case c.unprotected == 0:
		return gen.Policy_Status_ALL_PROTECTED
	case c.protected == 0:
		return gen.Policy_Status_NONE_PROTECTED
	default:
		return gen.Policy_Status_SOME_PROTECTED
	}
}

func (t *protectionTable) configure(root *tree.Node, in config.Instance) {
	old := t.keys
	t.keys = map[string]netip.Prefix{}
	for _, entry := range cmp.Or(root.Find(policiesPath(in)...), &tree.Node{}).Children {
		groups, _ := netip.ParsePrefix(entry.Key) // the schema has checked it
		t.keys[entry.Key] = groups.Masked()
		delete(old, entry.Key)
	}
	for key := range old {
		t.policies.set(key, nil)
	}
	t.stale = true
	t.publish()
}

// count follows a change of a route. Either version may be nil.
func (t *protectionTable) count(c inet.Channel, old, next *route) {
	t.add(c, old, -1)
	t.add(c, next, 1)
}

func (t *protectionTable) add(c inet.Channel, r *route, n int) {
	if r == nil || r.protection().Status == forwarding.NotCovered {
		return
	}
	if bidirectional := r.pim != nil && r.pim.Mode == pim.Bidir; c.IsAnySource() && !bidirectional { // its sources count
		return
	}
	p := r.protection()
	counts := t.counts[p.Policy]
	if p.Status == forwarding.Protected && r.silentPath() == "" {
		counts.protected += n
	} else {
		counts.unprotected += n
	}
	t.counts[p.Policy] = counts
	if counts == (coverage{}) {
		delete(t.counts, p.Policy)
	}
	t.stale = true
}

func (t *protectionTable) publish() {
	if !t.stale {
		return
	}
	t.stale = false
	for key, groups := range t.keys {
		if shown, counts := t.policies.values.Get(key), t.counts[groups]; shown == nil || *shown != counts {
			t.policies.set(key, &counts)
		}
	}
}
