package control

// The inner side of translation: a join for an inner channel becomes one for the outer. The outer
// channel may be another network instance's, so the driver carries the request there, as a
// [LoanChange]. lender.go is the side that gets it.

import (
	"cmp"
	"maps"
	"net/netip"
	"reflect"
	"slices"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim"
	"github.com/coppice-net/coppice/protocols/proxy"
)

// A Loan is an outer channel that some translation needs.
type Loan struct {
	inet.Channel

	// Interface is where it is to be asked for. It is [engine.Translator] if routing is to decide.
	Interface string
}

// Compare orders loans by interface first.
func (l Loan) Compare(m Loan) int {
	return cmp.Or(cmp.Compare(l.Interface, m.Interface), l.Channel.Compare(m.Channel))
}

// A LoanChange is for [Plane.Lend], in the same family of the instance that it names.
type LoanChange struct {
	VRF string
	Loan
	Wanted bool
}

// TranslationState is a rule's telemetry.
type TranslationState struct {
	// Wanted is how many of its inner channels are.
	Wanted int
}

type borrowedLoan struct {
	vrf string
	Loan
}

func loanFor(rule *forwarding.Translation, outer inet.Channel) borrowedLoan {
	return borrowedLoan{rule.OuterVRF, Loan{outer, cmp.Or(rule.Interface, engine.Translator)}}
}

// A borrower knows which inner channels are wanted.
type borrower struct {
	rules forwarding.Translations

	// A channel may be in both while its group passes between the engines.
	byPIM   map[inet.Channel]bool
	byProxy map[netip.Addr]engine.Records

	users   map[borrowedLoan]int // the inner channels and static rules that need each
	wanted  map[string]int       // by rule
	stale   map[string]bool      // the rules whose state is to be published
	pending []LoanChange
}

func newBorrower() borrower {
	return borrower{
		byPIM: map[inet.Channel]bool{}, byProxy: map[netip.Addr]engine.Records{},
		users: map[borrowedLoan]int{}, wanted: map[string]int{}, stale: map[string]bool{},
	}
}

// configure takes the new rules' loans before it gives back the old ones', so that one which both need goes on.
func (b *borrower) configure(rules forwarding.Translations) {
	old := b.rules
	if reflect.DeepEqual(rules.All(), old.All()) {
		return
	}
	b.rules = rules
	b.countAll(rules, 1)
	b.countAll(old, -1)
}

func (b *borrower) countAll(rules forwarding.Translations, n int) {
	for _, rule := range rules.All() {
		b.stale[rule.Name] = true
		if !rule.Static {
			continue
		}
		for group := rule.Inner.Groups.Addr(); rule.Inner.Groups.Contains(group); group = group.Next() {
			b.countLoan(loanFor(&rule, rule.Outward(inet.AnySource(group))), n)
		}
	}
	for _, inner := range slices.SortedFunc(maps.Keys(b.byPIM), inet.Channel.Compare) {
		b.count(rules, inner, n)
	}
	for _, group := range slices.SortedFunc(maps.Keys(b.byProxy), netip.Addr.Compare) {
		b.countRecords(rules, group, b.byProxy[group], n)
	}
}

// count adds a user of an inner channel, or takes one away.
func (b *borrower) count(rules forwarding.Translations, inner inet.Channel, n int) {
	for rule := range rules.Making(inner) {
		b.countLoan(loanFor(rule, rule.Outward(inner)), n)
		store(b.wanted, rule.Name, b.wanted[rule.Name]+n, b.wanted[rule.Name]+n != 0)
		b.stale[rule.Name] = true
	}
}

func (b *borrower) countRecords(rules forwarding.Translations, group netip.Addr, records engine.Records, n int) {
	for _, source := range records.Include {
		b.count(rules, inet.Channel{Source: source, Group: group}, n)
	}
	if records.HasExclude {
		b.count(rules, inet.AnySource(group), n)
	}
}

func (b *borrower) countLoan(l borrowedLoan, n int) {
	before := b.users[l]
	after := before + n
	store(b.users, l, after, after != 0)
	if before == 0 || after == 0 {
		b.pending = append(b.pending, LoanChange{VRF: l.vrf, Loan: l.Loan, Wanted: after > 0})
	}
}

// followRoutes takes PIM's.
func (b *borrower) followRoutes(routes []engine.Change[inet.Channel, pim.RouteState]) {
	if !b.rules.MakesChannels() && len(b.byPIM) == 0 {
		return
	}
	for _, c := range routes {
		wanted := c.State != nil && c.State.NeedsOuter
		switch {
		case wanted == b.byPIM[c.Key]:
		case wanted:
			b.byPIM[c.Key] = true
			b.count(b.rules, c.Key, 1)
		default:
			delete(b.byPIM, c.Key)
			b.count(b.rules, c.Key, -1)
		}
	}
}

// followRequest takes what the proxy asks of the translator.
func (b *borrower) followRequest(r proxy.Request) {
	b.countRecords(b.rules, r.Group, r.Records, 1)
	b.countRecords(b.rules, r.Group, b.byProxy[r.Group], -1)
	store(b.byProxy, r.Group, r.Records, !r.Records.Empty())
}

func (b *borrower) busy() bool { return len(b.pending) > 0 }

// flush adds a slice of the loans, and the rules' states.
func (b *borrower) flush(out *Output) {
	slice := min(len(b.pending), timer.Burst)
	out.Loans, b.pending = b.pending[:slice:slice], b.pending[slice:]
	if !b.busy() {
		b.pending = nil
	}
	if len(b.stale) == 0 {
		return
	}
	for _, rule := range b.rules.All() {
		if b.stale[rule.Name] {
			delete(b.stale, rule.Name)
			out.Translations = append(out.Translations, engine.Change[string, TranslationState]{Key: rule.Name, State: &TranslationState{Wanted: b.wanted[rule.Name]}})
		}
	}
	for _, name := range slices.Sorted(maps.Keys(b.stale)) { // these are gone
		out.Translations = append(out.Translations, engine.Change[string, TranslationState]{Key: name})
	}
	clear(b.stale)
}
