// Package share keeps one user of a table or a queue from filling it at the cost of the others.
//
// Up to its limit a table is open to all, so a lone user may have the whole. Beyond that
// it has a reserve of an eighth, for those who hold little. As the reserve shrinks, so
// does what counts as little, and some is always left for the next.
package share

// Admits reports whether a table that has some entries in all takes one more from a user
// who holds some of them.
func Admits(limit, total, held int) bool {
	reserve := limit + limit/8 - total
	return total < limit || held < 4*reserve
}
