package relay_test

import (
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/coppice-net/coppice/protocols/lag"
)

// fewIfShort keeps only the first case of a short run, which may have the race detector.
func fewIfShort[C any](cases ...C) []C {
	if testing.Short() {
		return cases[:1]
	}
	return cases
}

// holdCrossings has every later step check that frames cross as they do now.
func (w *world) holdCrossings(during string) *world {
	before := map[uint16]string{}
	for _, id := range watched {
		before[id] = w.crossings(id)
		w.expect(len(before[id]) == len("a>s s>a"), "frames cross before "+during)
	}
	w.check = func() {
		for _, id := range watched {
			got := w.crossings(id)
			w.expect(got == before[id], fmt.Sprintf("conversation %d crosses as %q during %s, not %q", id, before[id], during, got))
		}
	}
	return w
}

func TestALinkThatReturnsCostsNoFrame(t *testing.T) {
	for _, wires := range fewIfShort(pair, twoLinks, chain, ring, facing) {
		for link := range strings.FieldsSeq(wires) {
			for version := uint8(1); version <= 2 && link[1] == '-'; version++ {
				t.Run(fmt.Sprint(link, " of ", wires, ", version ", version), func(t *testing.T) {
					w := newWorld(t, wires).set("", func(s *system) { s.LACP.Version = version })
					w.wires[link].delay = 7 * time.Millisecond
					w.start("").run(4*time.Second).carrier(link, false).run(2 * time.Second)
					w.holdCrossings("the return").carrier(link, true).run(200 * time.Millisecond)
					for _, s := range w.all() {
						w.expect(s.tables.DiscardWrong == (version == 2), s.name+" discards wrong conversations again")
						for _, p := range s.state.Ports {
							w.expect(p.Mask != lag.Mask{}, p.Name+" is in use")
						}
					}
				})
			}
		}
	}
}
