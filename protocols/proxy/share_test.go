package proxy_test

import (
	"net/netip"
	"testing"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
)

func TestOneLinkLeavesRoomForTheSourcesOfAnother(t *testing.T) {
	const limit = 16384
	b, group := newBox(0), netip.MustParseAddr("239.1.1.1")
	b.SetListeners(0, "lan", group, engine.Records{HasExclude: true})
	b.finish()
	b.Flush()
	from := source
	for range limit + 1 {
		from = from.Next()
		b.Data(0, "spare", inet.Channel{Source: from, Group: group})
	}
	if out := b.Flush(); len(out.Entries) != limit || len(out.Complaints) != 1 {
		t.Fatalf("%d sources were taken, and %d refused", len(out.Entries), len(out.Complaints))
	}
	b.Data(0, "best", inet.Channel{Source: source, Group: group})
	if out := b.Flush(); len(out.Entries) != 1 {
		t.Error("the other link's source was refused")
	}
}
