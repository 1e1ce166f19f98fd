package sim

import (
	"slices"

	"github.com/coppice-net/coppice/internal/router/announce"
)

// FailOver moves the router's attachment to another snooping switch, as an active-backup
// aggregate does. That switch sends it no data until it has heard a control packet from it.
func (r *Router) FailOver(link string) {
	p := r.port(link)
	p.fault = Blind
	moved := r.Now()
	var listen func()
	listen = func() {
		if slices.ContainsFunc(p.link.Messages, func(m Message) bool { return m.From == r.Name && m.At >= moved }) {
			p.fault = Sound
		} else {
			r.after(p.link.Delay, listen)
		}
	}
	r.after(p.link.Delay, listen)
	r.control(p, announce.Query(r.Family))
}
