// Package conversation chooses the link or the gateway of a conversation. All systems of
// a portal must make the same choice.
package conversation

import "slices"

// First returns the first number of a preference list that is available, or zero.
func First(order, available []uint16) uint16 {
	for _, n := range order {
		if slices.Contains(available, n) {
			return n
		}
	}
	return 0
}

// Spread picks a link for a conversation that has no list, or zero. It takes the link
// with the highest hash, so when a link comes or goes, only its own conversations move.
func Spread(id uint16, links []uint16) (best uint16) {
	var highest uint64
	for _, link := range links {
		const odd = 0x9e3779b97f4a7c15
		x := (uint64(id)<<16 | uint64(link)) * odd
		x = (x ^ x>>32) * odd
		x = (x ^ x>>29) * odd
		if x >= highest {
			best = link
			highest = x
		}
	}
	return best
}
