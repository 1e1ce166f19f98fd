package bundle_test

import (
	"errors"
	"log"
	"net"
	"time"

	"github.com/coppice-net/coppice/dataplane"
	"github.com/coppice-net/coppice/dataplane/bundle"
	"github.com/coppice-net/coppice/protocols/lag"
)

// Give an aggregate the one member eth1, for a minute. This needs root, and a veth pair:
//
//	ip link add lag0 up type veth peer name far0 && ip link set far0 up
func Example() {
	if err := bundleForAMinute(); err != nil {
		log.Fatal(err)
	}
}

func bundleForAMinute() error {
	d, err := bundle.New()
	if err != nil {
		return err
	}
	defer d.Close()

	links := map[string]dataplane.Link{}
	for name, attach := range map[string]func(dataplane.Link) (*bundle.Port, error){"far0": d.AttachGateway, "eth1": d.Attach} {
		i, err := net.InterfaceByName(name)
		if err != nil {
			return err
		}
		links[name] = dataplane.Link{Name: name, Index: i.Index, Ethernet: true}
		port, err := attach(links[name])
		if err != nil {
			return err
		}
		defer func() { _ = port.Detach() }()
	}

	// With no algorithm, every frame is in conversation 0. Package relay makes real tables.
	tables := &lag.Tables{Gateways: lag.Directions{lag.MyGateway}, Ports: lag.Directions{lag.FirstMember}}
	tables.Members[0] = lag.Member{Interface: "eth1", Collecting: true}
	aggregate := d.Add("far0")
	if err := errors.Join(aggregate.Write(tables, links), aggregate.Renew(time.Minute)); err != nil {
		return err
	}
	time.Sleep(time.Minute)
	return nil
}
