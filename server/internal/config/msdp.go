package config

import (
	"net/netip"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/msdp"
)

const (
	maxMSDPPeers = 500
	// maxPassword is the kernel's TCP_MD5SIG_MAXKEYLEN. The model counts characters, and this octets.
	maxPassword = 80
)

// MSDPPath returns the path of the container msdp.
func (i Instance) MSDPPath() tree.Path { return i.PIMPath().To("global/msdp") }

// An msdpConverter converts the container msdp.
type msdpConverter struct{ *converter }

func (c msdpConverter) convert(model *gen.NetworkInstance_Protocol_Pim_Global_Msdp) {
	if model == nil || len(model.Peer) == 0 {
		return
	}
	at := c.in.MSDPPath()
	c.require(len(model.Peer) <= maxMSDPPeers, at.To("peers"), "there may be %d peers", maxMSDPPeers)
	settings := msdp.Config{Peers: map[netip.Addr]msdp.PeerConfig{}, FirstPacket: model.GetFirstPacket(), CacheTime: seconds(model.GetCacheTime())}
	for text, p := range sorted(model.Peer) {
		at := at.To("peers/peer", text)
		settings.Peers[c.router(at, inet.IPv4, text)] = c.peer(at, p)
	}
	settings.Originator = lowestInMesh(settings.Peers)
	if id := model.GetOriginatorId(); id != "" {
		settings.Originator = c.router(at.To("config/originator-id"), inet.IPv4, id)
		_, isPeer := settings.Peers[settings.Originator]
		c.require(!isPeer, at.To("config/originator-id"), "this is a peer's address; each router needs its own")
	}
	c.instance.Families[inet.IPv4].MSDP = settings
}

// lowestInMesh returns an address to originate with, or none. A mesh group is mostly an anycast
// set, whose shared address must not be in a Source-Active (RFC 3446 §3.1.3).
func lowestInMesh(peers map[netip.Addr]msdp.PeerConfig) (lowest netip.Addr) {
	for _, p := range peers {
		if p.MeshGroup != "" && (!lowest.IsValid() || p.Local.Less(lowest)) {
			lowest = p.Local
		}
	}
	return lowest
}

func (c msdpConverter) peer(peer tree.Path, p *gen.NetworkInstance_Protocol_Pim_Global_Msdp_Peer) msdp.PeerConfig {
	at := peer.To("config")
	c.require(p.LocalAddress != nil, at.To("local-address"), "this must be set")
	c.require(p.GetLocalAddress() != p.GetAddress(), at.To("local-address"), "this is the peer's own address")
	c.require(len(p.GetPassword()) <= maxPassword, at.To("password"), "the secret is longer than %d octets", maxPassword)
	settings := msdp.PeerConfig{
		Local:        c.router(at.To("local-address"), inet.IPv4, p.GetLocalAddress()),
		Disabled:     !p.GetEnabled(),
		Password:     msdp.Password(p.GetPassword()),
		MeshGroup:    p.GetMeshGroup(),
		StaticRPF:    c.prefixes(at.To("static-rpf"), inet.IPv4, p.GetStaticRpf()),
		In:           c.filter(peer.To("filter-in/config"), p.GetFilterIn()),
		Out:          c.filter(peer.To("filter-out/config"), p.GetFilterOut()),
		MaxEntries:   int(p.GetSaLimit()),
		KeepAlive:    seconds(p.GetKeepaliveInterval()),
		HoldTime:     seconds(p.GetHoldTime()),
		ConnectRetry: seconds(p.GetConnectRetry()),
	}
	if p.GetDefaultPeer() {
		settings.StaticRPF = append(settings.StaticRPF, inet.IPv4.AllAddresses())
	}
	c.require(settings.HoldTime > settings.KeepAlive, at.To("hold-time"), "this must be longer than the keepalive-interval of %v", settings.KeepAlive)
	return settings
}

// msdpFilterModel is what the two generated types have in common.
type msdpFilterModel interface {
	GetGroups() string
	GetExceptGroups() string
	GetSources() string
	GetExceptSources() string
	GetRps() string
}

func (c msdpConverter) filter(at tree.Path, model msdpFilterModel) msdp.Filter {
	groups := func(leaf, text string) []netip.Prefix { return c.groupPrefixes(at.To(leaf), inet.IPv4, text) }
	unicast := func(leaf, text string) []netip.Prefix {
		list := c.prefixes(at.To(leaf), inet.IPv4, text)
		for _, p := range list {
			c.require(!p.Addr().IsMulticast(), at.To(leaf), "%v is a range of groups", p)
		}
		return list
	}
	return msdp.Filter{
		Groups:  forwarding.Selection{Prefixes: groups("groups", model.GetGroups()), Except: groups("except-groups", model.GetExceptGroups())},
		Sources: forwarding.Selection{Prefixes: unicast("sources", model.GetSources()), Except: unicast("except-sources", model.GetExceptSources())},
		RPs:     unicast("rps", model.GetRps()),
	}
}
