package forward_test

import (
	"context"
	"errors"
	"log"
	"net"
	"net/netip"
	"time"

	"github.com/coppice-net/coppice/dataplane"
	"github.com/coppice-net/coppice/dataplane/forward"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
)

// Forward one channel from wan to lan for a minute. This needs root, and those two
// Ethernet interfaces.
func Example() {
	if err := forwardForAMinute(); err != nil {
		log.Fatal(err)
	}
}

func forwardForAMinute() (err error) {
	f, err := forward.New(forward.Options{})
	if err != nil {
		return err
	}
	defer func() { err = errors.Join(err, f.Detach(), f.Close()) }()

	for _, name := range []string{"wan", "lan"} {
		i, err := net.InterfaceByName(name)
		if err != nil {
			return err
		}
		err = f.SetPort(dataplane.Link{Name: name, Index: i.Index, MTU: i.MTU, Ethernet: true, MAC: [6]byte(i.HardwareAddr)})
		if err != nil {
			return err
		}
	}
	route := engine.Change[inet.Channel, forwarding.Entry]{
		Key:   inet.Channel{Source: netip.MustParseAddr("192.0.2.1"), Group: netip.MustParseAddr("232.1.1.1")},
		State: &forwarding.Entry{Incoming: "wan", Outgoing: []string{"lan"}},
	}
	err = errors.Join(
		f.Apply(dataplane.Update{Family: inet.IPv4, Entries: []engine.Change[inet.Channel, forwarding.Entry]{route}}),
		f.Renew(time.Minute),
		f.TakeOver(nil),
	)
	if err != nil {
		return err
	}

	ctx, cancel := context.WithTimeout(context.Background(), time.Minute)
	defer cancel()
	signals := make(chan forward.Signal)
	defer close(signals)
	go func() {
		for s := range signals {
			log.Println("a packet of", s.Channel, "on", s.Interface)
		}
	}()
	return f.Run(ctx, signals)
}
