package control

import (
	"encoding/json"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"testing"

	"github.com/coppice-net/coppice/internal/shared/journal"
	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim"
)

func only[K comparable, M any](table map[K]M) M { return slices.Collect(maps.Values(table))[0] }

// Notes of version 1, as the first release wrote them, must always open whole.
func TestJournalOfVersion1(t *testing.T) {
	kinds := map[string]func(*Memo) any{
		"global":    func(m *Memo) any { return m.pim.Global },
		"listening": func(m *Memo) any { return only(m.membership.Interfaces) },
		"hosting":   func(m *Memo) any { return only(m.hosts) },
		"routing":   func(m *Memo) any { return only(m.pim.Interfaces) },
		"group":     func(m *Memo) any { return only(maps.Collect(m.groups.All())) },
		"route":     func(m *Memo) any { return only(maps.Collect(m.pim.Routes.All())) },
		"lhr":       func(m *Memo) any { return only(m.pim.LHRs) },
	}
	seen := map[string]bool{}
	testkit.Must(t, journal.Read("testdata/version1/journal", func(key string, value []byte) error {
		family, name, _ := strings.Cut(key, " ")
		kind, _, _ := strings.Cut(name, " ")
		m := NewMemo()
		testkit.Must(t, m.Read(map[string]inet.Family{"IPv4": inet.IPv4, "IPv6": inet.IPv6}[family], name, value))
		again, err := json.Marshal(kinds[kind](m))
		seen[kind] = true
		if string(again) != string(value) {
			t.Errorf("%s: %s came back as %s", key, value, again)
		}
		return err
	}))
	if len(seen) != len(kinds) {
		t.Error("the file has only", seen)
	}
}

func TestAHandoverIsNotedOnlyWhenItsWayInChanges(t *testing.T) {
	var notes []string
	scribe := NewScribe(func(_, value []byte) { notes = append(notes, string(value)) })
	change := engine.Change[inet.Channel, pim.RouteState]{Key: inet.AnySource(netip.MustParseAddr("239.1.1.1"))}
	for _, state := range []*pim.RouteState{
		{Incoming: "a"},
		{Incoming: "a", Switch: pim.SwitchState{Interface: "b", Phase: pim.Waiting}},
		{Incoming: "b", Switch: pim.SwitchState{Interface: "a", Phase: pim.Filtering}},
		{Incoming: "b"},
		nil,
	} {
		change.Was, change.State = change.State, state
		scribe.Write(&Output{Routes: []engine.Change[inet.Channel, pim.RouteState]{change}})
	}
	if want := []string{`{"since":0,"in":"a"}`, `{"since":0,"in":"b"}`, ""}; !slices.Equal(notes, want) {
		t.Errorf("got %q, want %q", notes, want)
	}
}
