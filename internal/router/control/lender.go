package control

// The outer side of translation. To PIM and the proxy, the translator is one more interface, whose
// listeners want the channels that are lent. One that is to come by a given interface is asked
// for there by the host engine. borrower.go is the side that asks.

import (
	"maps"
	"net/netip"
	"slices"
	"time"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim"
	"github.com/coppice-net/coppice/protocols/proxy"
)

// restoredLoanTime is how long the last daemon's loans wait for their borrowers, which restart too.
const restoredLoanTime = 5 * time.Second

// A LoanMemo stands for a loan in the journal, where its key says all.
type LoanMemo struct{}

// A lender knows which outer channels are needed.
type lender struct {
	borrowers map[Loan]int
	socket    feedSocket
	expiry    timer.Timer // of the restored loans

	// These wait for the next flush.
	interests []engine.Interest
	memos     []engine.Change[Loan, LoanMemo]
}

func newLender() lender {
	return lender{borrowers: map[Loan]int{}, socket: newFeedSocket(lenderSocket)}
}

// Lend joins or leaves a channel for a translation, of this instance or of another.
func (p *Plane) Lend(change LoanChange) {
	l := &p.lender
	before := l.borrowers[change.Loan]
	after := max(before-1, 0)
	if change.Wanted {
		after = before + 1
	}
	l.borrowers[change.Loan] = after
	memo := &LoanMemo{}
	if after == 0 {
		delete(l.borrowers, change.Loan)
		memo = nil
	}
	if (before == 0) != (after == 0) {
		p.ask(change.Loan, after > 0)
		l.memos = append(l.memos, engine.Change[Loan, LoanMemo]{Key: change.Loan, State: memo})
	}
}

// ask leaves out (*,G) in the SSM range, as it would for any listener (RFC 4604 §2.2.2).
func (p *Plane) ask(loan Loan, wanted bool) {
	l := &p.lender
	routed := loan.Interface == engine.Translator
	if routed && loan.IsAnySource() && p.config.SSM.Ranges.Contains(loan.Group) {
		wanted = false
	}
	l.socket.set(loan.Interface, loan.Channel, wanted)
	if !routed {
		return
	}
	interest := engine.Interest{Interface: engine.Translator, Channel: loan.Channel, Want: engine.Indifferent}
	if wanted {
		interest.Want = engine.Wanted
	}
	l.interests = append(l.interests, interest)
}

// restoreLoans gives the engines their listeners before they restore their routes, so that they prune none.
func (p *Plane) restoreLoans(now engine.Instant, memos map[Loan]LoanMemo) {
	if len(memos) == 0 {
		return
	}
	loans := slices.SortedFunc(maps.Keys(memos), Loan.Compare)
	lendAll := func(wanted bool) {
		for _, loan := range loans {
			p.Lend(LoanChange{Loan: loan, Wanted: wanted})
		}
	}
	lendAll(true)
	p.clock.Tick(now)
	p.clock.Start(&p.lender.expiry, restoredLoanTime, func() { lendAll(false) })
}

// hasTranslator reports whether the engines need that interface.
func (c Config) hasTranslator() bool { return c.Lends || c.PIM.Translations.MakesChannels() }

// applyTranslator follows new settings. If the engines may have forgotten the loans, it tells them again.
func (p *Plane) applyTranslator(now engine.Instant, old Config) {
	c := p.config
	p.proxy.SetStatus(now, engine.Translator, proxy.Status{Up: c.hasTranslator()})
	forgotten := !slices.Equal(c.PIM.Proxied, old.PIM.Proxied) || !slices.Equal(c.SSM.Ranges, old.SSM.Ranges) || c.hasTranslator() != old.hasTranslator()
	if c.Routing && c.hasTranslator() {
		// It sends nothing, but a link needs some address to be up.
		loopback := [...]netip.Addr{netip.AddrFrom4([4]byte{127, 0, 0, 1}), netip.IPv6Loopback()}[p.family]
		isNew := p.pim.SetInterface(now, engine.Link{Name: engine.Translator, Addr: loopback}, pim.InterfaceConfig{Passive: true})
		forgotten = forgotten || isNew
	} else if old.Routing && old.hasTranslator() {
		p.pim.RemoveInterfaces(now, engine.Translator)
	}
	if !forgotten {
		return
	}
	for _, loan := range slices.SortedFunc(maps.Keys(p.lender.borrowers), Loan.Compare) {
		p.lender.socket.set(loan.Interface, loan.Channel, false) // so that its group counts as changed
		p.ask(loan, true)
	}
}

// translating reports whether either side has something for the next flush.
func (p *Plane) translating() bool { return p.lender.busy() || p.borrower.busy() }

func (l *lender) busy() bool { return len(l.memos)+len(l.interests)+len(l.socket.changed) > 0 }

// flushLoans tells the proxy and the host, and returns what PIM is to be told.
func (p *Plane) flushLoans(now engine.Instant) (interests []engine.Interest, memos []engine.Change[Loan, LoanMemo]) {
	l := &p.lender
	l.socket.flush(func(name string, group netip.Addr, records engine.Records) {
		if name == engine.Translator {
			p.proxy.SetListeners(now, name, group, records)
		} else {
			p.host.Listen(now, l.socket.id, name, group, records)
		}
	})
	interests, memos = l.interests, l.memos
	l.interests, l.memos = nil, nil
	return interests, memos
}

// withoutTranslator leaves that interface out of PIM's, since nobody else knows it for one.
func withoutTranslator(interfaces []engine.Change[string, pim.InterfaceState]) []engine.Change[string, pim.InterfaceState] {
	return slices.DeleteFunc(interfaces, func(c engine.Change[string, pim.InterfaceState]) bool { return c.Key == engine.Translator })
}

// isStray reports whether a translated packet is of a rule that has just gone.
func (p *Plane) isStray(name string, c inet.Channel) bool {
	return name == engine.Translator && p.config.PIM.Translations.Of(c) == nil
}

func appendLoan(b []byte, l Loan) []byte {
	b = append(appendChannel(b, l.Channel), ' ')
	return append(b, l.Interface...)
}

func (r *Recorder) rewriteLoans(p *Plane, step func() bool) bool {
	put := rewriter(r, "loan", appendLoan, itself[LoanMemo])
	for loan := range p.lender.borrowers {
		put(loan, &LoanMemo{})
		if !step() {
			return false
		}
	}
	return true
}
