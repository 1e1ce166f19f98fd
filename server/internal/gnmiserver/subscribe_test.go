package gnmiserver

import (
	"context"
	"errors"
	"io"
	"net/netip"
	"runtime"
	"testing"
	"time"

	"github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/proto"

	"github.com/coppice-net/coppice/internal/manage/client"
	"github.com/coppice-net/coppice/internal/router"
	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/internal/testkit/bench"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim"
)

const (
	routes   = "PIM/global/routes/route"
	incoming = routes + "/state/incoming-interface"
	packets  = routes + "/state/counters/packets"
	first    = "route[group=232.0.0.1]"
	often    = uint64(minInterval)
)

func onChange(text string) *gnmi.Subscription {
	return &gnmi.Subscription{Path: path(text), Mode: gnmi.SubscriptionMode_ON_CHANGE}
}

func TestOnceAndPoll(t *testing.T) {
	f := newFixture(t)
	f.route(1, 1, "a")
	list := streamOf(onChange(incoming), onChange("/acl"))
	list.Mode = gnmi.SubscriptionList_ONCE
	once := f.subscribe(list)
	once.expect(first+`/state/incoming-interface = "a"`, "sync")
	if _, err := once.Recv(); !errors.Is(err, io.EOF) {
		t.Errorf("after the sync: %v", err)
	}

	list.Mode, list.UpdatesOnly = gnmi.SubscriptionList_POLL, true
	poll := f.subscribe(list)
	poll.expect("sync")
	for _, name := range []string{"b", "c"} {
		f.route(1, 1, name)
		testkit.Must(t, poll.Send(&gnmi.SubscribeRequest{Request: &gnmi.SubscribeRequest_Poll{Poll: &gnmi.Poll{}}}))
		poll.expect(first+`/state/incoming-interface = "`+name+`"`, "sync")
	}
}

func TestOnChangeSendsOnlyDifferencesAndOutlivesAHalfClose(t *testing.T) {
	f := newFixture(t)
	f.route(1, 1, "a", "x", "y")
	list := streamOf(onChange(routes))
	list.UpdatesOnly, list.Prefix, list.Qos = true, &gnmi.Path{}, &gnmi.QOSMarking{}
	whole, leaf := f.subscribe(list), f.subscribe(streamOf(onChange(incoming)))
	testkit.Must(t, whole.CloseSend())
	whole.expect("sync")
	leaf.expect(first+`/state/incoming-interface = "a"`, "sync")

	f.packets.Store(9)
	f.route(1, 1, "a", "x")
	whole.expect("delete "+first+"/branches/branch[interface-id=y]", first+`/state/outgoing-interfaces = ["x"]`)
	f.route(1, 1, "")
	whole.expect("delete " + first)
	leaf.expect("delete " + first + "/state/incoming-interface")
}

func TestNeighborThatDoesNotExistYet(t *testing.T) {
	f := newFixture(t)
	const neighbor = eth0 + "/neighbors/neighbor[neighbor-address=10.0.0.2]"
	s := f.subscribe(streamOf(onChange(neighbor)))
	s.expect("sync")
	publish := func(state *pim.InterfaceState) {
		var report router.Report
		report.Families[inet.IPv4].Routing = []engine.Change[string, pim.InterfaceState]{{Key: "eth0", State: state}}
		f.service.store.Publish(report)
	}
	publish(&pim.InterfaceState{Neighbors: []pim.NeighborState{{Addr: netip.MustParseAddr("10.0.0.2")}, {Addr: netip.MustParseAddr("10.0.0.3")}}})
	s.skipTo(neighbor + `/state/neighbor-address = "10.0.0.2"`)
	publish(nil)
	s.expect("delete " + neighbor)

	config := f.subscribe(&gnmi.SubscriptionList{UpdatesOnly: true, Subscription: []*gnmi.Subscription{onChange("PIM/interfaces")}})
	config.expect("sync")
	testkit.Must(t, f.Set(t.Context(), client.Edit{Delete: []string{eth0}}))
	config.expect("delete " + eth0)
}

func TestSample(t *testing.T) {
	f := newFixture(t)
	f.route(1, 1, "a")
	const counter = first + "/state/counters/packets"
	sample := func(suppress bool, heartbeat uint64) session {
		s := f.subscribe(streamOf(&gnmi.Subscription{
			Path: path(packets), Mode: gnmi.SubscriptionMode_SAMPLE, SampleInterval: often, SuppressRedundant: suppress, HeartbeatInterval: heartbeat,
		}))
		s.expect(counter+" = 0", "sync")
		return s
	}
	plain, quiet, beating := sample(false, 0), sample(true, 0), sample(true, 5*often)
	for range 3 {
		plain.expect(counter + " = 0")
		beating.expect(counter + " = 0")
	}
	f.packets.Store(1)
	quiet.expect(counter + " = 1")
	f.route(1, 1, "")
	quiet.expect("delete " + counter)
	plain.skipTo("delete " + counter)
}

func TestCountersAreSampledWhereEventsAreNot(t *testing.T) {
	t.Parallel()
	f := newFixture(t)
	f.route(1, 1, "a")
	const counter = first + "/state/counters/packets"
	defined := f.subscribe(streamOf(&gnmi.Subscription{Path: path(routes), SampleInterval: often, SuppressRedundant: true}))
	named := f.subscribe(streamOf(onChange(packets)))
	unpaced := f.subscribe(streamOf(&gnmi.Subscription{Path: path(packets), Mode: gnmi.SubscriptionMode_SAMPLE}))
	beating := f.subscribe(streamOf(&gnmi.Subscription{Path: path(incoming), Mode: gnmi.SubscriptionMode_ON_CHANGE, HeartbeatInterval: often}))
	for _, s := range []session{defined, named, unpaced, beating} {
		s.skipTo("sync")
	}
	beating.expect(first + `/state/incoming-interface = "a"`)
	f.packets.Store(1)
	defined.expect(counter + " = 1")
	named.expect(counter + " = 1")
	unpaced.skipTo(counter + " = 1")
	f.route(1, 1, "b")
	defined.expect(first + `/state/incoming-interface = "b"`)
}

func TestRepliesStartWithTheSubscribedPath(t *testing.T) {
	f := newFixture(t)
	f.set("/interfaces/interface[name=eth0]/config/mtu", "1400")
	subscribed := path("openconfig-interfaces:/interfaces/interface[name=eth0]/config")
	for _, encoding := range []gnmi.Encoding{gnmi.Encoding_PROTO, gnmi.Encoding_JSON_IETF} {
		s := f.subscribe(&gnmi.SubscriptionList{Prefix: &gnmi.Path{Target: "edge"}, Encoding: encoding, Subscription: []*gnmi.Subscription{{Path: subscribed}}})
		response, err := s.Recv()
		testkit.Must(t, err)
		n := response.GetUpdate()
		mtu := n.GetUpdate()[0]
		start := &gnmi.Path{Origin: mtu.GetPath().GetOrigin(), Elem: mtu.GetPath().GetElem()[:3]}
		value := mtu.GetVal().GetUintVal() == 1400 && encoding == gnmi.Encoding_PROTO || string(mtu.GetVal().GetJsonIetfVal()) == "1400"
		if !proto.Equal(start, subscribed) || !proto.Equal(n.GetPrefix(), &gnmi.Path{Target: "edge"}) || !value {
			t.Errorf("got %v", n)
		}
	}
}

func TestBadSubscriptions(t *testing.T) {
	f := newFixture(t)
	for code, list := range map[codes.Code]*gnmi.SubscriptionList{
		codes.Unimplemented:   streamOf(onChange("/bgp")),
		codes.InvalidArgument: streamOf(&gnmi.Subscription{Mode: gnmi.SubscriptionMode_SAMPLE, SampleInterval: 10}),
	} {
		_, err := f.subscribe(list).Recv()
		wantCode(t, err, code, "")
	}
	for range maxSubscriptions {
		f.subscribe(streamOf(onChange(routes))).expect("sync")
	}
	_, err := f.subscribe(streamOf(onChange(routes))).Recv()
	wantCode(t, err, codes.ResourceExhausted, "subscriptions")
}

func TestHundredThousandRoutesComeInSmallMessages(t *testing.T) {
	bulk(t)
	const count = 100_000
	f := newFixture(t)
	f.route(1, count, "a")
	list := streamOf(onChange(incoming))
	list.Mode = gnmi.SubscriptionList_ONCE
	s, updates, syncs := f.subscribe(list), 0, 0
	response, err := s.Recv()
	for ; err == nil; response, err = s.Recv() {
		if size := proto.Size(response); size > 128<<10 || syncs > 0 {
			t.Fatalf("a message of %d octets, after %d syncs", size, syncs)
		}
		updates += len(response.GetUpdate().GetUpdate())
		if response.GetSyncResponse() {
			syncs++
		}
	}
	if !errors.Is(err, io.EOF) || updates != count || syncs != 1 {
		t.Errorf("%d updates and %d syncs, then %v", updates, syncs, err)
	}
}

func TestClientThatStopsReadingHoldsNobodyUp(t *testing.T) {
	t.Parallel()
	const count, rounds = 2000, 200
	f := newFixture(t)
	stalled := f.subscribe(streamOf(onChange(incoming)))
	stalled.expect("sync")
	for round := range rounds {
		f.route(1, count, []string{"a", "b"}[round%2])
		f.route(count+1+round, count+1+round, "brief")
		f.route(count+1+round, count+1+round, "")
	}
	f.route(1, count, "last")

	received, current := 0, 0
	for current < count {
		response, err := stalled.Recv()
		testkit.Must(t, err)
		for _, u := range response.GetUpdate().GetUpdate() {
			received++
			if string(u.GetVal().GetJsonVal()) == `"last"` {
				current++
			}
		}
	}
	// gRPC's buffers hold some rounds. The rest must have been coalesced.
	if received > count*rounds/3 {
		t.Errorf("%d updates were queued", received)
	}
}

func (f *fixture) connectAndDrop() {
	c := f.dial()
	defer c.Close()
	dropped := errors.New("dropped")
	err := c.Subscribe(context.WithoutCancel(f.t.Context()), streamOf(onChange(routes)), func(*gnmi.SubscribeResponse) error { return dropped })
	if !errors.Is(err, dropped) {
		f.t.Fatal(err)
	}
}

func TestThousandClientsLeaveNothingBehind(t *testing.T) {
	f := newFixture(t)
	before := runtime.NumGoroutine()
	for range 1000 {
		f.connectAndDrop()
	}
	for deadline := time.Now().Add(time.Minute); runtime.NumGoroutine() > before || len(f.service.subscriptions) > 0; time.Sleep(time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("%d subscriptions, and %d goroutines where there were %d", len(f.service.subscriptions), runtime.NumGoroutine(), before)
		}
	}
}

func BenchmarkConnectAndDrop(b *testing.B) {
	const clients = 3000
	f := newFixture(b)
	f.route(1, 100, "a")
	f.connectAndDrop()
	before := heapInUse()
	for range clients {
		f.connectAndDrop()
	}
	bench.Sample{Work: "3,000 clients come and go", Unit: "octets", Case: "left by each", Who: bench.Ours, Value: (heapInUse() - before) / clients}.Print()
}
