package bsr

import (
	"net/netip"
	"reflect"
	"slices"
	"time"

	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// Standing as an RP: §3.2.

const (
	advertisementBackoff = 3 * time.Second // C_RP_Adv_Backoff
	rangesPerMessage     = 50              // within the smallest IPv6 MTU
)

// CandidateRP offers the router as an RP.
type CandidateRP struct {
	Addr     netip.Addr
	Priority uint8
	Groups   []netip.Prefix
	Bidir    bool
	Interval time.Duration
}

type rpCandidacy struct {
	config CandidateRP
	timer  timer.Timer
	eager  int // advertisements still to send without waiting a period
}

func (r *Router) standAsRP(config CandidateRP) {
	old := r.asRP.config
	if reflect.DeepEqual(old, config) {
		return
	}
	withdrawn := old
	withdrawn.Groups = slices.DeleteFunc(slices.Clone(old.Groups), func(groups netip.Prefix) bool {
		return old.Addr == config.Addr && old.Bidir == config.Bidir && slices.Contains(config.Groups, groups)
	})
	r.sendAdvertisement(withdrawn, 0)
	r.asRP.config = config
	r.advertiseEagerly()
}

// advertiseEagerly makes sure that a new BSR hears of us despite some loss.
func (r *Router) advertiseEagerly() {
	c := &r.asRP
	r.clock.Stop(&c.timer)
	if c.config.Addr.IsValid() && r.global().bsr.addr.IsValid() {
		c.eager = 2
		r.clock.Start(&c.timer, r.clock.Random(advertisementBackoff), r.advertise)
	}
}

func (r *Router) advertise() {
	c := &r.asRP
	r.sendAdvertisement(c.config, c.config.Interval*5/2)
	next := c.config.Interval
	if c.eager > 0 {
		c.eager--
		next = min(next, r.clock.Random(advertisementBackoff))
	}
	r.clock.Start(&c.timer, next, r.advertise)
}

func (r *Router) sendAdvertisement(c CandidateRP, holdTime time.Duration) {
	z := r.global()
	for some := range slices.Chunk(c.Groups, rangesPerMessage) {
		m := wire.CandidateRP{RP: wire.RP{Addr: c.Addr, Priority: c.Priority, HoldTime: holdTime}}
		for _, groups := range some {
			m.Ranges = append(m.Ranges, wire.Range{Groups: groups, Bidir: c.Bidir})
		}
		switch {
		case z.state() == electedBSR:
			r.collect(m)
		case z.bsr.addr.IsValid() && r.own[c.Addr]:
			r.network.SendUnicast(c.Addr, z.bsr.addr, m)
		}
	}
}
