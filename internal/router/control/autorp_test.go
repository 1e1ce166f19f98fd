package control

import (
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/coppice-net/coppice/protocols/autorp"
	"github.com/coppice-net/coppice/protocols/autorp/wire"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim"
)

func TestAutoRPIsRecordedOnceAndRewritten(t *testing.T) {
	var records []string
	recorder := NewRecorder(func(key, value []byte) { records = append(records, string(key)+"="+string(value)) })
	agent, groups := netip.MustParseAddr("192.0.2.9"), netip.MustParsePrefix("239.0.0.0/8")
	key := autorp.Key{Type: wire.Mapping, Router: agent, Groups: groups}
	entry := autorp.Entry{Type: wire.Mapping, Sender: agent, RP: agent, Groups: groups, Negative: true, HoldTime: time.Second, Interface: "a"}
	write := func(state *autorp.EntryState) {
		recorder.Write(&Output{AutoRP: AutoRPOutput{Entries: []engine.Change[autorp.Key, autorp.EntryState]{{Key: key, State: state}}}})
	}
	write(&autorp.EntryState{Entry: entry, Expires: 1})
	write(&autorp.EntryState{Entry: entry, Expires: 2})
	recorder.Rewrite(New(inet.IPv4, nil, rand.New(rand.NewPCG(1, 2))), func() bool { return true })
	write(nil)

	const name = "autorp 2,192.0.2.9,239.0.0.0/8="
	const record = name + `{"type":2,"sender":"192.0.2.9","rp":"192.0.2.9","groups":"239.0.0.0/8","negative":true,"hold":1000000000,"in":"a"}`
	if want := []string{record, record, name}; !slices.Equal(records, want) {
		t.Errorf("got %q, want %q", records, want)
	}
}

func TestAutoRPsGroupsAreJoinedWherePIMIsSpoken(t *testing.T) {
	c := Config{Routing: true, PIMInterfaces: map[string]pim.InterfaceConfig{"core": {}, "lan": {Passive: true}}}
	joins := func(name string) bool { return slices.Contains(c.Groups(inet.IPv4, name), wire.Mapping.Group()) }
	if joins("core") {
		t.Error("they are joined while Auto-RP is off")
	}
	c.AutoRP.Listen = true
	if !joins("core") || joins("lan") {
		t.Errorf("they are joined on core: %v, on lan: %v", joins("core"), joins("lan"))
	}
}
