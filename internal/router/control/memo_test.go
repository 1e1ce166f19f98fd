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
	"github.com/coppice-net/coppice/protocols/proxy"
)

func only[K comparable, M any](table map[K]M) M { return slices.Collect(maps.Values(table))[0] }

// Records of version 1, as the first release wrote them, must always open whole.
func TestJournalOfVersion1(t *testing.T) {
	kinds := map[string]func(*Memo) any{
		"global":    func(m *Memo) any { return m.pim.Global },
		"listening": func(m *Memo) any { return only(m.membership.Interfaces) },
		"hosting":   func(m *Memo) any { return only(m.hosts) },
		"routing":   func(m *Memo) any { return only(m.pim.Interfaces) },
		"group":     func(m *Memo) any { return only(maps.Collect(m.groups.All())) },
		"route":     func(m *Memo) any { return only(maps.Collect(m.routes.All())) },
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

// The proxy's records must stay as the first release wrote them, and open as PIM's do.
func TestRecordOfAProxysRoute(t *testing.T) {
	var records []string
	m := NewMemo()
	recorder := NewRecorder(func(key, value []byte) {
		records = append(records, string(key)+"="+string(value))
		testkit.Must(t, m.Read(inet.IPv4, string(key), value))
	})
	c := inet.Channel{Source: netip.MustParseAddr("10.0.0.1"), Group: netip.MustParseAddr("239.1.1.1")}
	recorder.Write(&Output{ProxyMemos: []engine.Change[inet.Channel, proxy.RouteMemo]{{Key: c, State: &proxy.RouteMemo{Since: 7, Incoming: "up"}}}})
	if want := []string{`route 239.1.1.1 10.0.0.1={"since":7,"in":"up"}`}; !slices.Equal(records, want) {
		t.Errorf("got %q, want %q", records, want)
	}
	if got := m.routes.Get(c); got.Incoming != "up" || got.Since != 7 {
		t.Errorf("it came back as %+v", got)
	}
}

func TestAnInterfaceIsRecordedOnlyWhenItsMemoChanges(t *testing.T) {
	var records []string
	recorder := NewRecorder(func(_, value []byte) { records = append(records, string(value)) })
	counted := pim.InterfaceState{GenerationID: 1}
	counted.Sent.Hellos++
	for _, state := range []*pim.InterfaceState{{GenerationID: 1}, &counted, {GenerationID: 2}, nil, nil} {
		recorder.Write(&Output{Routing: []engine.Change[string, pim.InterfaceState]{{Key: "a", State: state}}})
	}
	if want := []string{`{"generation":1}`, `{"generation":2}`, ""}; !slices.Equal(records, want) {
		t.Errorf("got %q, want %q", records, want)
	}
}
