package e2e

import (
	"testing"
	"time"

	"github.com/coppice-net/coppice/dataplane/bundle"
	"github.com/coppice-net/coppice/internal/lab"
	"github.com/coppice-net/coppice/internal/linux/rtnl"
	"github.com/coppice-net/coppice/internal/linux/veth"
	"github.com/coppice-net/coppice/protocols/lag"
)

// When a portal splits, a system gains the gateway and stops collecting in one step.
// A frame that met half of that would come back to its sender.
func TestAnAggregatesTablesChangeAllAtOnce(t *testing.T) {
	t.Parallel()
	n := startWith(t, "routers: [a]\nhosts: [b]\nlinks: [[a, b]]", lab.Options{Foreign: []string{"a"}})
	dataplane, err := bundle.New()
	n.must(err)
	defer dataplane.Close()
	var links map[string]rtnl.Link
	n.must(n.Nodes["a"].Do(func() (err error) {
		err = veth.Create("lag0", lag.MAC{2, 1})
		if err == nil {
			links, err = rtnl.Links()
		}
		if err == nil {
			_, err = dataplane.Attach(links["b"].Device())
		}
		return err
	}))
	n.ip("a", "link set lag0 up")
	n.ip("a", "link set %s up", veth.FarEnd("lag0"))

	aggregate := dataplane.Add(veth.FarEnd("lag0"))
	devices := rtnl.Devices(links)
	write := func(gateway lag.Direction, collecting bool) {
		tables := &lag.Tables{Gateways: lag.Directions{gateway}}
		tables.Members[0] = lag.Member{Interface: "b", Collecting: collecting}
		n.must(aggregate.Write(tables, devices))
	}
	n.must(aggregate.Renew(time.Hour))
	write(lag.Nowhere, true)
	gateway, partner, frame := n.tap("a", "lag0"), n.packetSocket("b", "a"), flow{broadcast: true}.frame(0)
	sent := make(chan struct{})
	go func() {
		defer close(sent)
		for range 30_000 {
			_, _ = partner.Write(frame)
		}
	}()
	for sending := true; sending; {
		write(lag.MyGateway, false)
		write(lag.Nowhere, true)
		select {
		case <-sent:
			sending = false
		default:
		}
	}

	write(lag.MyGateway, true)
	n.send("b", "a", frame)
	await(t, "a frame that may pass", true, func() bool { return len(gateway.ofType(experimental)) > 0 })
	if passed := len(gateway.ofType(experimental)); passed > 1 {
		t.Errorf("%d frames passed that neither table lets through", passed-1)
	}
}
