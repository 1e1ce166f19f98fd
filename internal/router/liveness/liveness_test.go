package liveness

import (
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"testing"
	"time"

	"github.com/coppice-net/coppice/internal/shared/journal"
	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/bfd"
	"github.com/coppice-net/coppice/protocols/bfd/wire"
	"github.com/coppice-net/coppice/protocols/engine"
)

var key = bfd.Key{Interface: "lan", Peer: netip.MustParseAddr("192.0.2.2")}

func change(s *bfd.State) []engine.Change[bfd.Key, bfd.State] {
	return []engine.Change[bfd.Key, bfd.State]{{Key: key, State: s}}
}

func TestBusyRouterMissesNoFailure(t *testing.T) {
	session := func(liveness engine.Liveness, failures uint64) *bfd.State {
		return &bfd.State{Liveness: liveness, Counters: bfd.Counters{Failures: failures}}
	}
	m := newMailbox()
	for n, step := range []struct {
		posted []*bfd.State
		want   []engine.Liveness
	}{
		{[]*bfd.State{session(engine.Unmonitored, 0), session(engine.Alive, 0)}, []engine.Liveness{engine.Alive}},
		{[]*bfd.State{session(engine.Alive, 0)}, nil},
		{[]*bfd.State{session(engine.Dead, 1), session(engine.Alive, 1)}, []engine.Liveness{engine.Dead, engine.Alive}},
		{[]*bfd.State{session(engine.OneWay, 2)}, []engine.Liveness{engine.OneWay}},
		{[]*bfd.State{nil}, []engine.Liveness{engine.Unmonitored}},
	} {
		for _, s := range step.posted {
			m.post(change(s))
		}
		<-m.ready
		news, err := m.take()
		testkit.Must(t, err)
		var got []engine.Liveness
		for _, v := range news.Verdicts {
			got = append(got, v.Liveness)
		}
		if !slices.Equal(got, step.want) || len(news.Sessions) != 1 {
			t.Errorf("step %d: got %+v", n, news)
		}
	}
}

func TestSessionsThatAreUpAreRemembered(t *testing.T) {
	name := filepath.Join(t.TempDir(), "bfd.json")
	m := memory{file: journal.File[memoryForm]{Name: name}}
	packet := wire.Packet{State: wire.Up, DetectMult: 3, MyDiscriminator: 7, DesiredMinTx: time.Second, RequiredMinRx: time.Second}
	ours := &bfd.State{Role: bfd.Speaking, Local: packet, Remote: packet}
	for _, step := range []struct {
		state *bfd.State
		want  []bfd.Memo
	}{{ours, []bfd.Memo{ours.Memo(key)}}, {&bfd.State{Role: bfd.Following, Local: packet, Remote: packet}, nil}} {
		m.note(change(step.state))
		testkit.Must(t, m.save())
		if got, err := m.load(); !slices.Equal(got, step.want) {
			t.Errorf("got %+v, %v", got, err)
		}
	}
	for _, text := range []string{`{"version": 2}`, `{"version": 1, "sessions": [`} {
		testkit.Must(t, os.WriteFile(name, []byte(text), 0o600))
		if _, err := m.load(); err == nil {
			t.Errorf("%s was read", text)
		}
	}
}
