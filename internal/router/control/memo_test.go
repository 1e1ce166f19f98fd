package control

import (
	"net/netip"
	"slices"
	"testing"

	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim"
	"github.com/coppice-net/coppice/protocols/proxy"
)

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
