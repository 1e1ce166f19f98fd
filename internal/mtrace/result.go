package mtrace

import (
	"cmp"
	"fmt"
	"math"
	"net/netip"
	"slices"
	"time"

	"github.com/coppice-net/coppice/protocols/mtrace/wire"
)

// A Result is a traced path. Its JSON is that of `coppice mtrace --json`.
type Result struct {
	// Source or Group is absent if the trace was for any.
	Source netip.Addr `json:"source,omitzero"`
	Group  netip.Addr `json:"group,omitzero"`
	Client netip.Addr `json:"client"`
	// Hops begins at the last-hop router.
	Hops    []Hop   `json:"hops"`
	Outcome Outcome `json:"outcome"`
	// Summary says in a sentence where the trace ended.
	Summary string `json:"summary"`
	// Findings are what keeps the stream from the client, from the source's end on.
	Findings    []string `json:"findings"`
	RoundTripMS float64  `json:"round-trip-ms,omitzero"`
	// NeededTTL is the least with which the source's packets pass every hop (§7.2).
	NeededTTL int `json:"needed-ttl,omitzero"`
}

// Outcome is how a trace ended.
type Outcome string

// The outcomes.
const (
	ReachedSource Outcome = "reached-source"
	ReachedRP     Outcome = "reached-rp"
	Stopped       Outcome = "stopped"   // by the last router's code
	Silent        Outcome = "silent"    // the next router does not answer
	HopLimit      Outcome = "hop-limit" // of the Query
)

// Complete reports whether the whole path is known.
func (r *Result) Complete() bool { return r.Outcome == ReachedSource || r.Outcome == ReachedRP }

// A Hop is what one router has said. What it has left out is absent.
type Hop struct {
	Number int        `json:"hop"`
	Router netip.Addr `json:"router,omitzero"`
	// IPv4 names interfaces by address, and IPv6 by index.
	Outgoing      netip.Addr `json:"outgoing-address,omitzero"`
	Incoming      netip.Addr `json:"incoming-address,omitzero"`
	OutgoingIndex uint32     `json:"outgoing-index,omitzero"`
	IncomingIndex uint32     `json:"incoming-index,omitzero"`
	Upstream      netip.Addr `json:"upstream,omitzero"`

	Protocol        string `json:"protocol,omitzero"`
	UnicastProtocol string `json:"unicast-protocol,omitzero"`
	SharedTree      bool   `json:"shared-tree"`
	PrefixLength    *uint8 `json:"prefix-length,omitzero"` // of the route to the source
	TTLThreshold    uint8  `json:"ttl-threshold,omitzero"`
	Code            string `json:"code"`

	// Packets counts the channel, or the whole group if AllSources. The other two count all multicast on an interface.
	Packets       *uint64 `json:"packets,omitzero"`
	AllSources    bool    `json:"all-sources,omitzero"`
	InputPackets  *uint64 `json:"input-packets,omitzero"`
	OutputPackets *uint64 `json:"output-packets,omitzero"`

	// These are measured between two traces. The rates are of packets a second.
	Rate       *float64 `json:"rate,omitzero"`
	InputRate  *float64 `json:"input-rate,omitzero"`
	OutputRate *float64 `json:"output-rate,omitzero"`
	// Lost counts the packets that the router upstream had, and this one did not get.
	Lost        *uint64  `json:"lost,omitzero"`
	LossPercent *float64 `json:"loss-percent,omitzero"`
}

func newResult(q Query, client netip.Addr, p path) *Result {
	r := &Result{Client: client, Hops: []Hop{}, Findings: []string{}, RoundTripMS: float64(p.roundTrip.Microseconds()) / 1000}
	if !q.Channel.IsAnySource() {
		r.Source = q.Channel.Source
	}
	if !q.Channel.Group.IsUnspecified() {
		r.Group = q.Channel.Group
	}
	for n, b := range p.blocks {
		r.Hops = append(r.Hops, newHop(n+1, b))
	}
	if len(r.Hops) > 0 { // the last block may be all zeros
		last := &r.Hops[len(r.Hops)-1]
		last.Router = cmp.Or(last.Router, p.answerer)
	}
	r.conclude(p.blocks, int(q.MaxHops))
	r.explainCodes(p.blocks)
	return r
}

func newHop(number int, b wire.Block) Hop {
	h := Hop{
		Number: number, Router: cmp.Or(b.Local, b.Outgoing, b.Incoming), Code: b.Code.String(), TTLThreshold: b.Threshold,
		Outgoing: b.Outgoing, Incoming: b.Incoming, OutgoingIndex: b.OutgoingID, IncomingIndex: b.IncomingID, Upstream: b.Upstream,
	}
	if b.Arrival != 0 {
		h.OutputPackets = count(b.Output)
	}
	if !describesChannel(b) {
		return h
	}
	h.Protocol = b.Multicast.String()
	if b.Unicast != 0 {
		h.UnicastProtocol = b.Unicast.String()
	}
	h.SharedTree = b.SourceBits == wire.GroupState
	if !h.SharedTree {
		h.PrefixLength = &b.SourceBits
	}
	h.Packets = count(b.Packets)
	h.AllSources = b.Aggregate
	h.InputPackets = count(b.Input)
	return h
}

// describesChannel is false for a block whose fields were left at zero (§4.2.2, steps 5 and 6).
func describesChannel(b wire.Block) bool {
	return b.HasIncoming() || b.Multicast != 0 || b.Code == wire.ReachedRP
}

func count(n uint64) *uint64 {
	if n == wire.NoCount {
		return nil
	}
	return &n
}

func (h Hop) String() string {
	if !h.Router.IsValid() {
		return fmt.Sprintf("hop %d", h.Number)
	}
	return fmt.Sprintf("hop %d (%v)", h.Number, h.Router)
}

// conclude follows §5.8.
func (r *Result) conclude(blocks []wire.Block, maxHops int) {
	if len(blocks) == 0 {
		r.Outcome = Silent
		r.Summary = "No router answers. The last-hop router may have Mtrace2 off, or may not allow this client."
		return
	}
	last, hop := blocks[len(blocks)-1], r.Hops[len(blocks)-1]
	switch {
	case last.Code == wire.ReachedRP:
		r.Outcome = ReachedRP
		r.Summary = fmt.Sprintf("Reached the RP at %v.", hop)
	case !last.Code.Ends() && !last.Upstream.IsValid() && last.HasIncoming():
		r.Outcome = ReachedSource
		for n, b := range slices.Backward(blocks) {
			r.NeededTTL = max(r.NeededTTL, len(blocks)-n+max(int(b.Threshold), 1))
		}
		r.Summary = fmt.Sprintf("Reached the source at %v. Its packets need a TTL of %d.", hop, r.NeededTTL)
	case ends(last):
		r.Outcome = Stopped
		r.Summary = fmt.Sprintf("The trace ends at %v, which %s.", hop, cmp.Or(meanings[last.Code], "names no upstream router"))
	case len(blocks) >= maxHops:
		r.Outcome = HopLimit
		r.Summary = fmt.Sprintf("The limit of hops ends the trace at %v.", hop)
	default:
		r.Outcome = Silent
		next := "The router"
		if !last.Upstream.IsMulticast() {
			next += " " + last.Upstream.String()
		}
		r.Summary = fmt.Sprintf("%s beyond %v does not answer. It may have Mtrace2 off, not allow this trace, or have no route to %v.", next, hop, r.Client)
	}
}

// meanings has the codes that are faults.
var meanings = map[wire.Code]string{
	wire.WrongIf:       "is not the forwarder for the link that it was asked on",
	wire.PruneSent:     "has pruned the stream",
	wire.PruneReceived: "has had the stream pruned by the router below it",
	wire.Scoped:        "has a boundary that stops the stream",
	wire.NoRoute:       "has no route to the source or the RP",
	wire.WrongLastHop:  "is not the last-hop router for this link",
	wire.NotForwarding: "does not forward the stream this way, as when nobody has joined it",
	wire.RPFIf:         "expects the stream from the link that it was asked on",
	wire.NoMulticast:   "has no multicast on the link that it was asked on",
	wire.UnknownQuery:  "does not know an extension of the Query",
	wire.FatalError:    "cannot pass the trace on",
	wire.AdminProhib:   "prohibits traces",
}

// explainCodes names each kind of fault once, where it is nearest to the source.
func (r *Result) explainCodes(blocks []wire.Block) {
	told := map[wire.Code]bool{}
	for n, b := range slices.Backward(blocks) {
		inSummary := r.Outcome == Stopped && n == len(blocks)-1
		if meaning, isFault := meanings[b.Code]; isFault && !told[b.Code] && !inSummary {
			r.findf("At %v, the router %s.", r.Hops[n], meaning)
		}
		told[b.Code] = true
	}
}

func (r *Result) findf(format string, args ...any) {
	r.Findings = append(r.Findings, fmt.Sprintf(format, args...))
}

// measure compares two traces (§7.3, §7.4).
func (r *Result) measure(first, second path) {
	sameRouter := func(a, b wire.Block) bool {
		return a.Outgoing == b.Outgoing && a.Local == b.Local && a.Incoming == b.Incoming && a.IncomingID == b.IncomingID && a.Upstream == b.Upstream
	}
	switch {
	case !second.whole:
		r.findf("The second trace had no answer, so there are no rates.")
		return
	case !slices.EqualFunc(first.blocks, second.blocks, sameRouter):
		r.findf("The path changed between two traces, so there are no rates.")
		return
	}
	var above growth // of the channel's count, one hop upstream
	for n, after := range slices.Backward(second.blocks) {
		before, hop := first.blocks[n], &r.Hops[n]
		elapsed := after.Arrival.Sub(before.Arrival)
		var own growth
		if describesChannel(after) && before.Aggregate == after.Aggregate {
			own = growthOf(before.Packets, after.Packets, elapsed)
			hop.InputRate = growthOf(before.Input, after.Input, elapsed).rate()
			hop.OutputRate = growthOf(before.Output, after.Output, elapsed).rate()
		}
		hop.Rate = own.rate()
		if own.known && own.packets == 0 && n == len(r.Hops)-1 {
			r.findf("No packet of the stream came to %v in %v.", hop, elapsed.Round(10*time.Millisecond))
		}
		// The count of a whole group includes sources that take other paths.
		if own.known && above.known && !after.Aggregate {
			r.measureLoss(n, above, own)
		}
		above = own
		if _, isFault := meanings[after.Code]; isFault || after.Aggregate {
			above = growth{}
		}
	}
}

// measureLoss allows for the packets that pass between the moments at which two routers read their counts.
func (r *Result) measureLoss(n int, above, own growth) {
	const margin = 2 // packets: one at each end
	skew := (above.elapsed - own.elapsed).Abs() + time.Millisecond
	slack := margin + uint64(*above.rate()*skew.Seconds())
	hop := &r.Hops[n]
	hop.Lost = new(uint64)
	hop.LossPercent = new(float64)
	if above.packets <= own.packets || above.packets-own.packets <= slack {
		return
	}
	*hop.Lost = above.packets - own.packets
	*hop.LossPercent = math.Round(1000*float64(*hop.Lost)/float64(above.packets)) / 10
	r.findf("%d of %d packets were lost between %v and %v.", *hop.Lost, above.packets, r.Hops[n+1], hop)
}

// A growth is what a count has gained between two traces.
type growth struct {
	packets uint64
	elapsed time.Duration
	known   bool
}

// growthOf is unknown if a count has started again, as after a restart.
func growthOf(before, after uint64, elapsed time.Duration) growth {
	if after == wire.NoCount || after < before || elapsed <= 0 {
		return growth{}
	}
	return growth{packets: after - before, elapsed: elapsed, known: true}
}

func (g growth) rate() *float64 {
	if !g.known {
		return nil
	}
	return new(math.Round(10*float64(g.packets)/g.elapsed.Seconds()) / 10)
}
