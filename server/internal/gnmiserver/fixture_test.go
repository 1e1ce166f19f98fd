package gnmiserver

import (
	"context"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"regexp"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/openconfig/gnmi/proto/gnmi"
	"github.com/openconfig/ygot/ygot"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/coppice-net/coppice/dataplane"
	"github.com/coppice-net/coppice/dataplane/forward"
	"github.com/coppice-net/coppice/internal/health"
	"github.com/coppice-net/coppice/internal/manage/client"
	"github.com/coppice-net/coppice/internal/manage/transport"
	"github.com/coppice-net/coppice/internal/router"
	"github.com/coppice-net/coppice/internal/shared/logging"
	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim"
	"github.com/coppice-net/coppice/server/internal/config"
	"github.com/coppice-net/coppice/server/internal/endpoint"
	"github.com/coppice-net/coppice/server/internal/running"
	"github.com/coppice-net/coppice/server/internal/state"
)

// A fixture is the real service on a real socket, with the test as its router.
type fixture struct {
	*client.Client

	t       testing.TB
	dir     string
	service *Service
	log     logBuffer
	packets atomic.Uint64
	// refusal is what the router says after the commit, if anything.
	refusal atomic.Pointer[error]
}

type logBuffer struct {
	mu   sync.Mutex
	text strings.Builder
}

func (b *logBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	return b.text.Write(p)
}

func (f *fixture) wantLog(pattern string) {
	f.t.Helper()
	f.log.mu.Lock()
	defer f.log.mu.Unlock()
	if text := f.log.text.String(); !regexp.MustCompile(pattern).MatchString(text) {
		f.t.Errorf("%s is not in\n%s", pattern, text)
	}
}

func (*fixture) Reordered(inet.Channel) (stats forward.ReorderStats, ordered bool) {
	return stats, false
}

func (*fixture) Stream(inet.Channel) forward.StreamState { return forward.StreamState{} }

func (*fixture) Policed(inet.Channel, string) uint64 { return 0 }

func (f *fixture) RouteCounters(inet.Channel) forwarding.RouteCounters {
	return forwarding.RouteCounters{Traffic: inet.Traffic{Packets: f.packets.Load()}}
}

func (*fixture) Sent(inet.Channel, string) (none forwarding.PortCounters)     { return none }
func (*fixture) Arrived(inet.Channel, string) (none forwarding.PortCounters)  { return none }
func (*fixture) LinkCounters(int) (none forward.LinkCounters, counted bool)   { return none, false }
func (*fixture) Health(inet.Channel) (none forwarding.Health, monitored bool) { return none, false }
func (*fixture) Reading(inet.Channel) (none health.Reading)                   { return none }
func (*fixture) Stats() forward.Stats                                         { return forward.Stats{} }
func (*fixture) Flooded() uint64                                              { return 0 }
func (*fixture) Turns() router.Turns                                          { return router.Turns{} }
func (*fixture) Hook() forward.Hook                                           { return forward.TCX }

const eth0 = "PIM/interfaces/interface[interface-id=eth0]"

func newFixture(tb testing.TB) *fixture {
	tb.Helper()
	dir, err := os.MkdirTemp("", "gnmi") //nolint:usetesting // a test's name makes too long a path for a socket
	testkit.Must(tb, err)
	f := &fixture{t: tb, dir: dir}
	store := state.New(f, time.Now(), "test")
	log := logging.New(slog.NewTextHandler(&f.log, &slog.HandlerOptions{Level: slog.LevelDebug}))
	current := running.New(running.Options{StateDir: dir, Store: store, Log: log, Configure: f.configure})
	tb.Cleanup(current.Close)
	testkit.Must(tb, current.Start(running.Initial{}))
	f.service = New(Options{StateDir: dir, Store: store, Running: current, Log: log})
	e, err := endpoint.NewUnix(dir)
	testkit.Must(tb, err)
	_, err = e.Bind(tb.Context())
	testkit.Must(tb, err)
	served := make(chan error)
	go func() { served <- e.Serve(tb.Context(), f.service.Register) }()
	f.Client = f.dial()
	tb.Cleanup(func() {
		_ = f.Close()
		testkit.Must(tb, <-served)
		_ = os.RemoveAll(dir)
	})
	f.set(eth0+"/config/enabled", "true")
	return f
}

func (f *fixture) configure(_ config.Settings, commit func() error) error {
	if err := commit(); err != nil || f.refusal.Load() == nil {
		return err
	}
	return *f.refusal.Load()
}

func (f *fixture) dial() *client.Client {
	c, err := client.New(client.Options{Address: transport.Socket(f.dir)})
	testkit.Must(f.t, err)
	return c
}

func (f *fixture) set(path, value string) {
	f.t.Helper()
	testkit.Must(f.t, f.Set(f.t.Context(), client.Edit{Update: []client.Assignment{{Path: path, Value: value}}}))
}

func (f *fixture) json(path string, kind gnmi.GetRequest_DataType) string {
	f.t.Helper()
	text, err := f.Get(f.t.Context(), path, kind)
	if err != nil {
		return err.Error()
	}
	return string(text)
}

func path(text string) *gnmi.Path {
	p, err := client.ParsePath(text)
	if err != nil {
		panic(err)
	}
	return p
}

func channel(n int) inet.Channel {
	return inet.Channel{Source: netip.MustParseAddr("10.0.0.1"), Group: netip.AddrFrom4([4]byte{232, byte(n >> 16), byte(n >> 8), byte(n)})}
}

// route publishes the routes from first to last. An empty name deletes them.
func (f *fixture) route(first, last int, incoming string, outgoing ...string) {
	var report router.Report
	for n := first; n <= last; n++ {
		change := engine.Change[inet.Channel, pim.RouteState]{Key: channel(n)}
		if incoming != "" {
			change.State = &pim.RouteState{Incoming: incoming, SPTBit: true}
			for _, name := range outgoing {
				change.State.Downstream = append(change.State.Downstream, pim.DownstreamState{Interface: name, Forwarding: true})
			}
		}
		report.Families[inet.IPv4].Routes = append(report.Families[inet.IPv4].Routes, change)
	}
	f.service.store.Publish(report)
}

func wantCode(tb testing.TB, err error, code codes.Code, text string) {
	tb.Helper()
	if status.Code(err) != code || !strings.Contains(client.Shorten(status.Convert(err).Message()), text) {
		tb.Errorf("got %v; want %v with %q", err, code, text)
	}
}

// bulk starts a test that would take a minute under the race detector.
func bulk(t *testing.T) {
	t.Helper()
	if testing.Short() {
		t.Skip("make test-bulk runs this")
	}
	t.Parallel()
}

// A session is one subscription.
type session struct {
	gnmi.GNMI_SubscribeClient

	t testing.TB
}

func (f *fixture) subscribe(list *gnmi.SubscriptionList) session {
	f.t.Helper()
	ctx, cancel := context.WithTimeout(f.t.Context(), 8*time.Minute) // only to name a hang before go test ends it
	f.t.Cleanup(cancel)
	stream, err := f.GNMI.Subscribe(ctx)
	testkit.Must(f.t, err)
	_ = stream.Send(&gnmi.SubscribeRequest{Request: &gnmi.SubscribeRequest_Subscribe{Subscribe: list}})
	return session{stream, f.t}
}

func streamOf(subscriptions ...*gnmi.Subscription) *gnmi.SubscriptionList {
	return &gnmi.SubscriptionList{Subscription: subscriptions}
}

// lines describes a response, with the ends of its paths.
func lines(r *gnmi.SubscribeResponse) (all []string) {
	tail := func(p *gnmi.Path) string {
		text, _ := ygot.PathToString(p)
		return strings.TrimPrefix(strings.ReplaceAll(client.Shorten(text), "[source=10.0.0.1]", ""), "PIM/global/routes/")
	}
	if r.GetSyncResponse() {
		return []string{"sync"}
	}
	for _, p := range r.GetUpdate().GetDelete() {
		all = append(all, "delete "+tail(p))
	}
	for _, u := range r.GetUpdate().GetUpdate() {
		all = append(all, fmt.Sprintf("%s = %s", tail(u.GetPath()), u.GetVal().GetJsonVal()))
	}
	return all
}

// expect checks that exactly these come next.
func (s session) expect(want ...string) {
	s.t.Helper()
	var got []string
	for len(got) < len(want) {
		response, err := s.Recv()
		testkit.Must(s.t, err)
		got = append(got, lines(response)...)
		if !response.GetSyncResponse() && response.GetUpdate().GetTimestamp() == 0 {
			s.t.Fatal("a notification has no timestamp")
		}
	}
	if !slices.Equal(got, want) {
		s.t.Fatalf("got\n\t%s\nwant\n\t%s", strings.Join(got, "\n\t"), strings.Join(want, "\n\t"))
	}
}

// skipTo reads until a line comes.
func (s session) skipTo(want string) {
	s.t.Helper()
	for {
		response, err := s.Recv()
		testkit.Must(s.t, err)
		if slices.Contains(lines(response), want) {
			return
		}
	}
}

func (f *fixture) Instance(string) state.InstanceDataplane { return f }

func (*fixture) Translated(string) forward.TranslationCounters { return forward.TranslationCounters{} }

func (*fixture) Stopped(string) (none forwarding.StoppedPackets) { return none }

func (*fixture) FastPathLink(int) (none dataplane.FastPathLink, isPort bool) { return none, false }

func (*fixture) Placement(inet.Channel) dataplane.Placement {
	return dataplane.Placement{Obstacle: dataplane.Disabled}
}
