package state

import (
	"cmp"
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/protocols/pim"
)

type forwarderKey struct {
	link string
	rp   netip.Addr
}

type forwarder struct {
	addr  netip.Addr
	local bool
}

func (s *instance) addForwarders() {
	const list = "global/designated-forwarders/designated-forwarder"
	at := s.name.PIMPath()
	s.pim.forwarders = add(s, rowTable[forwarderKey, forwarder]{
		schema:  at.To(list).Schema(),
		compare: func(a, b forwarderKey) int { return cmp.Or(cmp.Compare(a.link, b.link), a.rp.Compare(b.rp)) },
		path:    func(k forwarderKey) tree.Path { return at.To(list, k.link, k.rp.String()) },
		render: func(n *tree.Node, k forwarderKey, f *forwarder, _ bool) {
			n.Write(&gen.NetworkInstance_Protocol_Pim_Global_DesignatedForwarder{
				InterfaceId: &k.link, RendezvousPoint: addr(k.rp), Address: addr(f.addr), Local: &f.local,
			})
		},
	})
}

func (t *pimTables) setForwarders(link string, old, next *pim.InterfaceState) {
	next = cmp.Or(next, &pim.InterfaceState{})
	if slices.Equal(old.Forwarders, next.Forwarders) {
		return
	}
	for _, f := range old.Forwarders {
		t.forwarders.set(forwarderKey{link, f.RP}, nil)
	}
	for _, f := range next.Forwarders {
		t.forwarders.set(forwarderKey{link, f.RP}, &forwarder{f.DF, f.DF == next.Addr})
	}
}
