package control

import (
	"slices"

	"github.com/coppice-net/coppice/internal/shared/table"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
)

// A transfer is the time in which some groups pass from PIM to the proxy, or back.
//
// The two engines write to the same tables, and each sweeps at its own pace. So a group's
// old owner may delete a route after the new owner has published it. The transfer drops
// such late changes. It ends when neither engine is busy.
type transfer struct {
	proxied inet.Ranges
	// These hold the channels that their owner has published since the transfer began.
	entries, routes, memos channelSet
}

type channelSet = table.Table[inet.Channel, struct{}]

func newTransfer(proxied inet.Ranges) *transfer {
	empty := func() channelSet { return table.New[struct{}](table.ChannelKeys()) }
	return &transfer{proxied: proxied, entries: empty(), routes: empty(), memos: empty()}
}

// arbitrate leaves at most one engine's changes of each channel, so their order does not matter.
func arbitrate[P, Q any](proxied inet.Ranges, published *channelSet, pims *[]engine.Change[inet.Channel, P], proxys *[]engine.Change[inet.Channel, Q]) {
	pimOwns := func(c inet.Channel) bool { return !proxied.Contains(c.Group) }
	proxyOwns := func(c inet.Channel) bool { return proxied.Contains(c.Group) }
	notePublished(published, *pims, pimOwns)
	notePublished(published, *proxys, proxyOwns)
	*pims = dropLate(published, *pims, pimOwns)
	*proxys = dropLate(published, *proxys, proxyOwns)
}

func notePublished[S any](published *channelSet, changes []engine.Change[inet.Channel, S], owns func(inet.Channel) bool) {
	for _, c := range changes {
		if owns(c.Key) {
			published.Set(c.Key, struct{}{})
		}
	}
}

// dropLate lets the old owner do nothing but delete what the new one has not replaced.
func dropLate[S any](published *channelSet, changes []engine.Change[inet.Channel, S], owns func(inet.Channel) bool) []engine.Change[inet.Channel, S] {
	return slices.DeleteFunc(changes, func(c engine.Change[inet.Channel, S]) bool {
		_, replaced := published.Lookup(c.Key)
		return !owns(c.Key) && (replaced || c.State != nil)
	})
}
