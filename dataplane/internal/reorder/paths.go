package reorder

import "slices"

// Paths is the [Queue] of a channel with two paths, whose packets say nothing of their order.
// Each path keeps the order, so a packet that has come by both is an anchor: whatever either
// brought before it goes first. Its turn holds, for each path, the last ordinal that is over.
type Paths struct {
	sides   [2][]*Packet // each in the order of its ordinals
	anchors []anchor
	onTrial [2]bool // some of a path's packets may be
}

// An anchor is a packet's ordinal on each path.
type anchor [2]ordinal

// An ordinal has 31 bits, and wraps.
type ordinal uint32

const ordinalMask = 1<<31 - 1

func ordinalOf(p *Packet) ordinal { return ordinal(p.Position) }

// since returns how far an ordinal is beyond another. It is negative if it is before.
func (o ordinal) since(other ordinal) int { return int(int32((o-other)<<1) >> 1) }

func shiftOf(side Side) uint { return 1 + 32*uint(side) }

func (t Turn) ordinal(side Side) ordinal { return ordinal(t>>shiftOf(side)) & ordinalMask }

func (t Turn) isOver(side Side, o ordinal) bool { return o.since(t.ordinal(side)) <= 0 }

// past returns the turn once an ordinal is over.
func (t Turn) past(side Side, o ordinal) Turn {
	if t.isOver(side, o) {
		return t
	}
	return t&^(ordinalMask<<shiftOf(side)) | Turn(o&ordinalMask)<<shiftOf(side)
}

// Add implements [Queue].
func (q *Paths) Add(p *Packet) {
	side := q.sides[p.Side]
	at := placeFor(side, ordinalOf(p), ordinalOf)
	q.sides[p.Side] = slices.Insert(side, at, p)
	if p.OnTrial && p.Owed {
		q.onTrial[p.Side] = true
	} else if !p.Owed && q.onTrial[p.Side] {
		// The stream has gone past them, and may well have had them in another form.
		for _, earlier := range side[:at] {
			earlier.Owed = earlier.Owed && !earlier.OnTrial
		}
		q.onTrial[p.Side] = false
	}
	if !p.First && p.Owed && !p.Recurring {
		var a anchor
		a[p.Side], a[1-p.Side] = ordinalOf(p), ordinal(p.Twin)
		q.anchors = slices.Insert(q.anchors, placeFor(q.anchors, a[0], func(a anchor) ordinal { return a[0] }), a)
	}
}

// placeFor searches a sorted list from its end, where nearly everything belongs. The exceptions
// have come by another CPU, or were merged late by the daemon.
func placeFor[T any](list []T, o ordinal, ordinalOf func(T) ordinal) int {
	at := len(list)
	for at > 0 && ordinalOf(list[at-1]).since(o) > 0 {
		at--
	}
	return at
}

// has reports whether both of an anchor's packets have been added, and so all before them.
func (q *Paths) has(a anchor) bool {
	for side, packets := range q.sides {
		if len(packets) == 0 || ordinalOf(packets[len(packets)-1]).since(a[side]) < 0 {
			return false
		}
	}
	return true
}

// Len implements [Queue].
func (q *Paths) Len() int { return len(q.sides[0]) + len(q.sides[1]) }

// Passed implements [Queue].
func (q *Paths) Passed(turn Turn) *Packet {
	for len(q.anchors) > 0 && (turn.isOver(0, q.anchors[0][0]) || turn.isOver(1, q.anchors[0][1])) {
		q.anchors = q.anchors[1:]
	}
	for side, packets := range q.sides {
		if len(packets) > 0 && turn.isOver(Side(side), ordinalOf(packets[0])) {
			p := packets[0]
			packets[0] = nil
			q.sides[side] = packets[1:]
			return p
		}
	}
	return nil
}

// heads returns the first packet of each path that has any, the older one first.
func (q *Paths) heads() []*Packet {
	a, b := q.sides[0], q.sides[1]
	switch {
	case len(a) == 0 || len(b) == 0:
		return slices.Concat(a[:min(len(a), 1)], b[:min(len(b), 1)])
	case a[0].Came <= b[0].Came:
		return []*Packet{a[0], b[0]}
	default:
		return []*Packet{b[0], a[0]}
	}
}

// Next implements [Queue].
func (q *Paths) Next(turn Turn, c *Conditions) (Step, bool) {
	step := func(p *Packet) Step { return Step{Packet: p, Send: p.Owed, Then: turn.past(p.Side, ordinalOf(p))} }
	heads := q.heads()
	for _, p := range heads {
		if !p.Owed || !p.First && turn.isOver(1-p.Side, ordinal(p.Twin)) { // its twin has had its turn
			return step(p), true
		}
	}
	if len(heads) == 2 && heads[0].Hash == heads[1].Hash {
		both := step(heads[1])
		both.Then = both.Then.past(heads[0].Side, ordinalOf(heads[0]))
		return both, true
	}
	if len(q.anchors) > 0 && q.has(q.anchors[0]) {
		return step(q.furthestBefore(q.anchors[0], heads)), true
	}
	for _, p := range heads {
		if c.overdue(p) && c.Foreign.Has(p.Side) {
			return Step{Packet: p, Then: step(p).Then}, true
		}
		if c.overdue(p) || c.Trusted.Has(p.Side) {
			return step(p), true
		}
	}
	return Step{}, false
}

// furthestBefore returns the packet with the most between it and an anchor. If both paths have
// packets that the other lacks, nothing tells their order, and the older goes first.
func (q *Paths) furthestBefore(a anchor, heads []*Packet) *Packet {
	return slices.MaxFunc(heads, func(x, y *Packet) int {
		return a[x.Side].since(ordinalOf(x)) - a[y.Side].since(ordinalOf(y))
	})
}
