package forwarding

// A Room shares out the merge's memory among channels, counted in packets. Engines that feed one
// dataplane share one. The zero Room is empty.
//
// A channel takes room for what it carries in one window. Live-live may take three quarters, so
// that it cannot hold up a switchover for ever.
type Room struct {
	switching, live uint64
}

// Use is what a channel takes room for.
type Use uint8

// The uses.
const (
	ForSwitchover Use = iota
	ForLiveLive
)

func (r *Room) taken(use Use) *uint64 {
	if use == ForLiveLive {
		return &r.live
	}
	return &r.switching
}

// Fits reports whether there is room for a further channel. A capacity of zero has no limit. A
// switchover that is alone always fits, since waiting would not help it.
func (r *Room) Fits(use Use, packets, capacity uint64) bool {
	fits := r.switching+r.live+packets <= capacity
	switch {
	case capacity == 0, packets == 0:
		return true
	case use == ForLiveLive:
		return r.live+packets <= capacity*3/4 && fits
	default:
		return fits || r.switching == 0
	}
}

// Keeps is [Room.Fits] for a channel that has given back its room only to take it again. It
// allows a little more, so that a rate which wavers does not have the channel come and go.
func (r *Room) Keeps(use Use, packets, capacity uint64) bool {
	if use == ForLiveLive && r.live+packets <= capacity*7/8 {
		return true
	}
	return r.Fits(use, packets, capacity+capacity/8)
}

// Take takes some room.
func (r *Room) Take(use Use, packets uint64) { *r.taken(use) += packets }

// Give gives back what was taken.
func (r *Room) Give(use Use, packets uint64) { *r.taken(use) -= packets }
