package lhr

// A Pool bounds what all neighbours can make a router store. Each LHR counts as one, and
// so does each Join that is kept for its attributes.
type Pool struct {
	Max, MaxPerNeighbor int

	used int
}

// A Quota is one neighbour's share of a pool.
type Quota struct {
	pool *Pool
	used int
}

// NewQuota returns the quota of a new neighbour.
func (p *Pool) NewQuota() Quota { return Quota{pool: p} }

// Used returns how much the neighbour has stored.
func (q *Quota) Used() int { return q.used }

// Take makes room for one more, and reports whether the limits allowed that.
func (q *Quota) Take() bool {
	if q.used >= q.pool.MaxPerNeighbor || q.pool.used >= q.pool.Max {
		return false
	}
	q.used++
	q.pool.used++
	return true
}

// Release gives room back.
func (q *Quota) Release(count int) {
	q.used -= count
	q.pool.used -= count
}
