package config

import (
	"net/netip"
	"strings"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/mtrace"
)

// maxMtraceList bounds the lists, which each message is checked against.
const maxMtraceList = 1024

func (c *converter) mtrace(model *gen.NetworkInstance_Multicast_Mtrace) {
	at := c.in.MulticastPath().To("mtrace/config")
	settings := mtrace.Config{
		Enabled:    model.GetEnabled(),
		Clients:    c.mtraceSenders(at.To("clients"), model.GetClients()),
		Peers:      c.mtraceSenders(at.To("peers"), model.GetPeers()),
		Rate:       int(model.GetRateLimit()),
		Prohibited: model.GetProhibitedInterfaces(),
		Gateway:    model.GetGateway(),
	}
	c.require(len(settings.Prohibited) <= maxMtraceList, at.To("prohibited-interfaces"), "there may be %d", maxMtraceList)
	for _, name := range settings.Prohibited {
		c.interfaceName(at.To("prohibited-interfaces"), name)
		c.require(name != "", at.To("prohibited-interfaces"), "an interface needs a name")
	}
	if !settings.Enabled {
		return
	}
	// Each family gets the whole of each list, so that one which names only the other admits nobody.
	for f := range inet.Families {
		c.instance.Families[f].Mtrace = settings
	}
}

func (c *converter) mtraceSenders(at tree.Path, texts []string) []netip.Prefix {
	list := c.prefixes(at, eitherFamily, strings.Join(texts, " "))
	c.require(len(list) <= maxMtraceList, at, "there may be %d prefixes", maxMtraceList)
	c.require(len(list) > 0 || len(texts) == 0, at, "this names no prefix")
	for _, p := range list {
		c.require(!p.Addr().IsMulticast(), at, "%v is a range of groups, and not of senders", p)
	}
	return list
}
