package gnmiserver

import (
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

// BenchmarkFirstSync serves the same leaves from the store and from the gnmi module's
// cache, to the same client in this process. The cache keeps them as its collector would
// have got them from us.
func BenchmarkFirstSync(b *testing.B) {
	const work, peer, target = "First sync of 100,000 routes", "cache and subscribe", "router"
	list := &gnmi.SubscriptionList{
		Prefix: &gnmi.Path{Target: target}, Mode: gnmi.SubscriptionList_ONCE, Encoding: gnmi.Encoding_PROTO, Subscription: []*gnmi.Subscription{{Path: path("PIM/global/routes")}},
	}
	fetch := func(c *client.Client, each func(*gnmi.Notification) error) (leaves int) {
		err := c.Subscribe(b.Context(), list, func(r *gnmi.SubscribeResponse) error {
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
	want := fetch(f.Client, leaves.GnmiUpdate)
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
	for range 3 {
		for n, c := range []*client.Client{f.Client, c} {
			began := time.Now()
			if got := fetch(c, func(*gnmi.Notification) error { return nil }); got != want {
				b.Fatalf("got %d leaves, want %d", got, want)
			}
			bench.Sample{Work: work, Unit: "s", Case: "until the sync", Who: []string{bench.Ours, peer}[n], Value: time.Since(began).Seconds()}.Print()
		}
	}
}
