package sim_test

import (
	"maps"
	"net/netip"
	"slices"
	"strings"

	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/msdp"
	"github.com/coppice-net/coppice/protocols/pim"
)

// msdp does the commands of testdata/stories/msdp.txt. Peerings are between loopbacks.
func (s *story) msdp(verb string, args []string) {
	switch verb {
	case "domain": // RP ROUTER...: these have that RP
		s.setRP(s.routers[args[0]].Loopbacks[0], args)
	case "anycast": // ROUTER...: these share an address, which is the RP of all
		for _, name := range args {
			s.routers[name].Loopbacks = append(s.routers[name].Loopbacks, s.Loopback(200))
			s.routers[name].Config.MSDP = s.msdpConfig(name)
			s.routers[name].Config.MSDP.Originator = s.routers[name].Loopbacks[0]
		}
		s.setRP(s.Loopback(200), slices.Collect(maps.Keys(s.routers)))
	case "peers": // ROUTER ROUTER key=value...: at both
		s.setPeer(args[0], args[1], args[2:])
		s.setPeer(args[1], args[0], args[2:])
	case "set": // ROUTER PEER key=value...
		s.setPeer(args[0], args[1], args[2:])
	case "expect": // ROUTER PEER up=1 entries=N ...
		r := s.routers[args[0]]
		p := r.MSDP.Peers[s.routers[args[1]].Loopbacks[0]]
		s.compare(map[string]int{
			"up": map[bool]int{true: 1}[p.State == msdp.Established], "sessions": int(p.Sessions), "entries": p.Entries,
			"sent": int(p.Sent.Entries), "packets-sent": int(p.Sent.Packets), "failed-rpf": int(p.Drops.PeerRPF),
			"cache": len(r.MSDP.Cache), "routes": len(r.Routes),
		}, args[2:])
	default:
		s.failf("unknown command")
	}
}

func (s *story) setRP(rp netip.Addr, routers []string) {
	for _, name := range routers {
		s.routers[name].Config.PIM.StaticRPs = []pim.StaticRP{{Addr: rp, Groups: []netip.Prefix{inet.IPv4.AllGroups()}}}
	}
}

// msdpConfig returns a copy of a router's, to edit.
func (s *story) msdpConfig(router string) msdp.Config {
	config := s.routers[router].Config.MSDP
	if config.Peers == nil {
		config = msdp.DefaultConfig()
		config.Peers = map[netip.Addr]msdp.PeerConfig{}
	}
	config.Peers = maps.Clone(config.Peers)
	return config
}

func (s *story) setPeer(router, peer string, settings []string) {
	r, addr := s.routers[router], s.routers[peer].Loopbacks[0]
	r.Config.MSDP = s.msdpConfig(router)
	p, exists := r.Config.MSDP.Peers[addr]
	if !exists {
		p = msdp.DefaultPeerConfig(r.Loopbacks[0])
	}
	for _, setting := range settings {
		switch key, value, _ := strings.Cut(setting, "="); key {
		case "mesh":
			p.MeshGroup = value
		case "default":
			p.StaticRPF = []netip.Prefix{netip.PrefixFrom(inet.IPv4.Zero(), 0)}
		case "password":
			p.Password = msdp.Password(value)
		case "refuses":
			p.In.Sources.Except = []netip.Prefix{single(s.addr(value))}
		case "accepts-all":
			p.In = msdp.Filter{}
		default:
			s.failf("unknown setting %s", key)
		}
	}
	r.Config.MSDP.Peers[addr] = p
	if r.Running() {
		r.Start()
	}
}
