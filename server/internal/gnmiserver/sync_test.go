package gnmiserver

import (
	"context"
	"errors"
	"io"
	"net"
	"path/filepath"
	"runtime"
	"testing"
	"time"

	"github.com/openconfig/gnmi/cache"
	"github.com/openconfig/gnmi/proto/gnmi"
	"github.com/openconfig/gnmi/subscribe"
	"google.golang.org/grpc"

	"github.com/coppice-net/coppice/internal/manage/client"
	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/internal/testkit/bench"
)

func heapInUse() float64 {
	var memory runtime.MemStats
	runtime.GC()
	runtime.GC() // the second empties the pools
	runtime.ReadMemStats(&memory)
	return float64(memory.HeapAlloc)
}

// A subscriber is [client.Client.Subscribe], or another way to do the same.
type subscriber func(context.Context, *gnmi.SubscriptionList, func(*gnmi.SubscribeResponse) error) error

// A plainClient leaves the decoding to the generated code, as other clients in Go do.
type plainClient struct{ *client.Client }

func (c plainClient) Subscribe(ctx context.Context, list *gnmi.SubscriptionList, handle func(*gnmi.SubscribeResponse) error) error {
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	stream, err := c.GNMI.Subscribe(ctx)
	if err != nil {
		return err
	}
	_ = stream.Send(&gnmi.SubscribeRequest{Request: &gnmi.SubscribeRequest_Subscribe{Subscribe: list}}) // if this fails, Recv has the reason
	for {
		response, err := stream.Recv()
		if err != nil {
			return err
		}
		if err := handle(response); err != nil {
			return err
		}
	}
}

// BenchmarkFirstSync serves the same leaves from the store and from the gnmi module's
// cache, to the same client in this process. Decoding is much of the work, so there are two
// clients: Coppice's own, and the generated one.
//
// The cache keeps the leaves as Coppice's client got them from us, with their paths' elements
// shared. That favours it: from the generated client they would take over three times the heap.
func BenchmarkFirstSync(b *testing.B) {
	const work, peer, target = "First sync of 100,000 routes", "cache and subscribe", "router"
	list := &gnmi.SubscriptionList{
		Prefix: &gnmi.Path{Target: target}, Mode: gnmi.SubscriptionList_ONCE, Encoding: gnmi.Encoding_PROTO, Subscription: []*gnmi.Subscription{{Path: path("PIM/global/routes")}},
	}
	fetch := func(receive subscriber, each func(*gnmi.Notification) error) (leaves int) {
		err := receive(b.Context(), list, func(r *gnmi.SubscribeResponse) error {
			leaves += len(r.GetUpdate().GetUpdate())
			if r.GetSyncResponse() {
				return io.EOF
			}
			return each(r.GetUpdate())
		})
		if !errors.Is(err, io.EOF) {
			b.Fatal(err)
		}
		return leaves
	}
	f := newFixture(b)
	empty := heapInUse()
	f.route(1, 100_000, "eth0", "eth1")
	ours, leaves := heapInUse(), cache.New([]string{target})
	want := fetch(f.Subscribe, leaves.GnmiUpdate)
	leaves.Sync(target)
	bench.Sample{Work: work, Unit: "MB of heap", Case: "to hold them", Who: bench.Ours, Value: (ours - empty) / 1e6}.Print()
	bench.Sample{Work: work, Unit: "MB of heap", Case: "to hold them", Who: peer, Value: (heapInUse() - ours) / 1e6}.Print()

	theirs, err := subscribe.NewServer(leaves)
	testkit.Must(b, err)
	socket, server := filepath.Join(f.dir, "peer.sock"), grpc.NewServer()
	listener, err := new(net.ListenConfig).Listen(b.Context(), "unix", socket)
	testkit.Must(b, err)
	gnmi.RegisterGNMIServer(server, theirs)
	go func() { _ = server.Serve(listener) }()
	defer server.Stop()
	c, err := client.New(client.Options{Address: socket})
	testkit.Must(b, err)
	defer c.Close()
	const own, generated = "until Coppice's client has the sync", "until the generated client has it"
	turns := []struct {
		name, who string
		receive   subscriber
	}{
		{own, bench.Ours, f.Subscribe},
		{own, peer, c.Subscribe},
		{generated, bench.Ours, plainClient{f.Client}.Subscribe},
		{generated, peer, plainClient{c}.Subscribe},
	}
	for range 3 {
		for _, turn := range turns {
			began := time.Now()
			if got := fetch(turn.receive, func(*gnmi.Notification) error { return nil }); got != want {
				b.Fatalf("got %d leaves, want %d", got, want)
			}
			bench.Sample{Work: work, Unit: "s", Case: turn.name, Who: turn.who, Value: time.Since(began).Seconds()}.Print()
		}
	}
}
