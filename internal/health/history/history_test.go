package history

import (
	"net/netip"
	"testing"

	"github.com/coppice-net/coppice/protocols/inet"
)

func TestAStormLeavesItsLatestEventsAndTheRoutersOwn(t *testing.T) {
	const storm = 5 * ChannelEvents
	var h History
	kept := map[Key]Event{}
	flush := func() (changed bool) {
		changes := h.Flush()
		for _, c := range changes {
			delete(kept, c.Key)
			if c.State != nil {
				kept[c.Key] = *c.State
			}
		}
		return len(changes) > 0
	}
	c := inet.AnySource(netip.MustParseAddr("239.1.1.1"))
	cause, first := h.Add(Event{Kind: Raised}), h.Add(Event{Channel: c})
	var last Event
	for n := range storm {
		last = h.Add(Event{Channel: c})
		if n%(10*batch) == 0 {
			flush()
		}
	}
	first.Lost, last.Lost = 1, 2
	h.Amend(first)
	h.Amend(last)
	for more := true; more; {
		more = flush()
	}
	_, hasCause := kept[Key{ID: cause.ID}]
	_, hasFirst := kept[Key{c.Group, first.ID}]
	_, hasOldest := kept[Key{c.Group, last.ID - ChannelEvents + 1}]
	if len(kept) != ChannelEvents+1 || !hasCause || hasFirst || !hasOldest || kept[Key{c.Group, last.ID}].Lost != 2 {
		t.Errorf("%d are kept; the cause %v, the first %v, the oldest %v", len(kept), hasCause, hasFirst, hasOldest)
	}
}
