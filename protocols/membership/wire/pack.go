package wire

import (
	"math"
	"slices"

	"github.com/coppice-net/coppice/protocols/inet"
)

func reportRoom(f inet.Family, mtu int) int {
	const reportHeader = 8
	return min(mtu, math.MaxUint16) - f.HeaderLen(true) - reportHeader
}

func recordLen(f inet.Family, sources int) int { return 4 + (1+sources)*f.AddrLen() }

// Pack fills reports up to the MTU. Each set is the records of one group, which
// share a report if one can hold them.
func Pack(f inet.Family, mtu int, sets [][]Record) []Report {
	p := packer{family: f, room: reportRoom(f, mtu)}
	for _, set := range sets {
		size := 0
		for _, r := range set {
			size += recordLen(f, len(r.Sources)) + len(r.Aux)
		}
		if size > p.room {
			p.split(set)
			continue
		}
		if size > p.left {
			p.begin()
		}
		p.add(set...)
	}
	return p.reports
}

type packer struct {
	family     inet.Family
	room, left int
	reports    []Report
}

func (p *packer) begin() { p.reports, p.left = append(p.reports, Report{}), p.room }

func (p *packer) add(records ...Record) {
	for _, r := range records {
		last := &p.reports[len(p.reports)-1]
		last.Records, p.left = append(last.Records, r), p.left-recordLen(p.family, len(r.Sources))-len(r.Aux)
	}
}

// split gives each piece of each record a report (RFC 9776 §4.2.17). A dual router
// skips a standard change only beside a dual one, so an empty one goes with it.
func (p *packer) split(set []Record) {
	dual := slices.ContainsFunc(set, func(r Record) bool { return r.Type.IsDualChange() || r.Type == IsExclude })
	for _, r := range set {
		fit := max(1, (p.room-2*recordLen(p.family, 0)-len(r.Aux))/p.family.AddrLen())
		if r.Type == IsExclude || r.Type == ToExclude { // a second piece would replace the first
			r.Sources = r.Sources[:min(len(r.Sources), fit)]
		}
		for rest, first := r.Sources, true; first || len(rest) > 0; first = false {
			p.begin()
			if dual && r.Type.IsStandardChange() {
				p.add(Record{Type: AllowInclude, Group: r.Group})
			}
			n := min(len(rest), fit)
			p.add(Record{Type: r.Type, Group: r.Group, Sources: rest[:n], Aux: r.Aux})
			rest = rest[n:]
			if r.Type == ToInclude { // likewise, at a router that tracks hosts
				r.Type = Allow
			}
		}
	}
}
