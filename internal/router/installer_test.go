package router

import (
	"errors"
	"log/slog"
	"maps"
	"testing"

	"github.com/coppice-net/coppice/dataplane"
	"github.com/coppice-net/coppice/internal/shared/fault"
	"github.com/coppice-net/coppice/internal/shared/logging"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
)

type flakyBackend struct {
	dataplane.Backend

	failure  error
	incoming map[inet.Channel]string
}

func (b *flakyBackend) Apply(u dataplane.Update) error {
	for _, c := range u.Entries {
		if b.failure == nil {
			b.incoming[c.Key] = c.State.Incoming
		}
	}
	return b.failure
}

func TestEntriesThatTheKernelRefusedAreWrittenAgain(t *testing.T) {
	kernel := &flakyBackend{failure: errors.New("no memory"), incoming: map[inet.Channel]string{}}
	i := &installer{Backend: kernel, faults: fault.NewBoard(logging.New(slog.DiscardHandler))}
	var shown *fault.Fault
	i.faults.Publish(func(_ fault.Key, f *fault.Fault) { shown = f })
	set := func(n int, incoming string) {
		_ = i.Apply(dataplane.Update{Entries: []engine.Change[inet.Channel, forwarding.Entry]{{Key: channel(n), State: &forwarding.Entry{Incoming: incoming}}}})
	}
	set(1, "old")
	set(2, "old")
	i.retry()
	if shown == nil {
		t.Error("the failure does not show")
	}
	kernel.failure = nil
	set(2, "new")
	i.retry()
	if want := (map[inet.Channel]string{channel(1): "old", channel(2): "new"}); !maps.Equal(kernel.incoming, want) || shown != nil {
		t.Errorf("the kernel has %v, and the fault is %v", kernel.incoming, shown)
	}
}
