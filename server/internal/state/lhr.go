package state

import (
	"time"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/protocols/pim"
	"github.com/coppice-net/coppice/server/internal/accounting"
)

type lhrTables struct {
	lhrs     *rowTable[pim.LHRKey, pim.LHRState]
	accounts *rowTable[accounting.Key, accounting.Totals]
}

func (s *instance) addLHRs() {
	at := s.name.PIMPath().To("global")
	const lhrs, accounts = "routes/route/last-hop-routers/last-hop-router", "lhr-discovery/accounting/accounts/account"
	s.pim.lhrs = add(s, rowTable[pim.LHRKey, pim.LHRState]{
		schema:  at.To(lhrs).Schema(),
		compare: pim.LHRKey.Compare,
		path:    func(k pim.LHRKey) tree.Path { return at.To(lhrs, k.Group.String(), k.Source.String(), k.LHR.String()) },
		render: func(n *tree.Node, k pim.LHRKey, l *pim.LHRState, _ bool) {
			n.Write(&gen.NetworkInstance_Protocol_Pim_Global_Route_LastHopRouter{
				Address: addr(k.LHR), Interface: optional(l.Via.Interface), Neighbor: addr(l.Via.Addr), Since: s.wallTime(l.Since), Important: &l.Important,
			})
		},
	})
	s.pim.accounts = add(s, rowTable[accounting.Key, accounting.Totals]{
		schema:  at.To(accounts).Schema(),
		compare: accounting.Key.Compare,
		path: func(k accounting.Key) tree.Path {
			return at.To(accounts, k.Group.String(), k.Source.String(), k.LHR.String())
		},
		render: func(n *tree.Node, k accounting.Key, t *accounting.Totals, _ bool) {
			n.Write(&gen.NetworkInstance_Protocol_Pim_Global_LhrDiscovery_Accounting_Account{
				Group: addr(k.Group), Source: addr(k.Source), Lhr: addr(k.LHR), Records: &t.Records, Duration: new(uint64(t.Time / time.Millisecond)), Octets: &t.Octets,
			})
		},
	})
}

// SetTotals implements [accounting.Publisher].
func (s *Store) SetTotals(key accounting.Key, totals *accounting.Totals) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.instance(key.VRF).pim.accounts.set(key, totals)
}

// SetHealth implements [accounting.Publisher].
func (s *Store) SetHealth(health accounting.Health) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.accounting = health
	for _, in := range s.instances {
		in.pim.totals.accounting = health
		in.pim.showTotals()
	}
}

// Record gives usage the times of day.
func (s *Store) Record(vrf string, u pim.Usage) accounting.Record {
	start := time.Unix(0, int64(*s.wallTime(u.Start))).UTC()
	return accounting.Record{
		Key: accounting.Key{VRF: vrf, Source: u.Source, Group: u.Group, LHR: u.LHR}, Interface: u.Interface, Start: start, End: start.Add(u.End.Sub(u.Start)), Octets: u.Octets,
	}
}

func renderLHRSummary(out *gen.NetworkInstance_Protocol_Pim_Global_Route, c *pim.LHRSummary) {
	out.LhrCount = new(uint32(c.Count))
	out.LhrsComplete = &c.Complete
	for _, n := range c.Unknown {
		branch := out.GetOrCreateBranch(n.Interface)
		branch.UnreportingNeighbors = append(branch.UnreportingNeighbors, n.Addr.String())
	}
}

func renderAttributeTotals(out *gen.NetworkInstance_Protocol_Pim_Global, t *pimTotals) {
	d := out.GetOrCreateLhrDiscovery()
	q := out.GetOrCreateQos()
	var sent, received, skipped uint64
	for _, f := range t.families {
		sent += f.NoticesSent
		received += f.NoticesReceived
		skipped += f.NoticesSkipped
		if f.Identity.IsValid() {
			d.Identities = append(d.Identities, f.Identity.String())
		}
	}
	q.Counters = &gen.NetworkInstance_Protocol_Pim_Global_Qos_Counters{NoticesSent: &sent, NoticesReceived: &received, NoticesSkipped: &skipped}
	d.GetOrCreateAccounting().Counters = &gen.NetworkInstance_Protocol_Pim_Global_LhrDiscovery_Accounting_Counters{
		Written: &t.accounting.Written, Waiting: &t.accounting.Waiting, Lost: &t.accounting.Lost,
	}
}
