package forward

// Expect begins to make the tables for a number of routes in the background, so that adding
// them need not wait for the kernel. It is only a hint, since the tables also grow by themselves.
// All instances share them, so the number is that of all their routes together.
func (i Instance) Expect(routes int) {
	f := i.f
	f.mu.Lock()
	defer f.mu.Unlock()
	f.tables.routes.Expect(routes)
	f.tables.counters.Expect(routes)
	f.tables.ports.Expect(routes)
}
