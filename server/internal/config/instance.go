package config

import (
	"cmp"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/health"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/internal/router"
	"github.com/coppice-net/coppice/protocols/inet"
)

// An Instance is a network instance, by the name of its VRF.
type Instance string

// Default is the instance that is no VRF.
const Default Instance = ""

const (
	// DefaultName is what the models call the default instance, and each instance's protocols.
	DefaultName = "DEFAULT"
	maxVRFs     = 1000

	instances = "network-instances/network-instance"
)

// InstanceNamed returns the instance that has a key in the models.
func InstanceNamed(key string) Instance {
	if key == DefaultName {
		return Default
	}
	return Instance(key)
}

// Key returns its name in the models.
func (i Instance) Key() string { return cmp.Or(string(i), DefaultName) }

// Path returns the path of its entry.
func (i Instance) Path() tree.Path { return tree.At(instances, i.Key()) }

// PIMPath returns the path of the container pim.
func (i Instance) PIMPath() tree.Path {
	return i.Path().To("protocols/protocol/pim", "PIM", DefaultName)
}

// MembershipPath returns the path of the container igmp or mld.
func (i Instance) MembershipPath(f inet.Family) tree.Path {
	return i.Path().To("protocols/protocol/"+[...]string{"igmp", "mld"}[f], "IGMP", DefaultName)
}

// MulticastPath returns the path of the container multicast.
func (i Instance) MulticastPath() tree.Path { return i.Path().To("multicast") }

type instanceSettings struct {
	router.Instance

	Health health.Config
}

// instances converts the default instance first, and whether it is configured or not, since the VRFs share some of its settings.
func (c *converter) instances() {
	c.config.Health = map[string]health.Config{}
	c.config.Instance = c.convertInstance(Default)
	for key := range sorted(c.root.NetworkInstance) {
		in := InstanceNamed(key)
		if in == Default {
			c.require(key == DefaultName, tree.At(instances, key), "a network instance needs a name")
			continue
		}
		c.require(len(c.config.VRFs) < maxVRFs, in.Path(), "there may be %d VRFs", maxVRFs)
		if c.err != nil {
			return
		}
		if c.config.VRFs == nil {
			c.config.VRFs = map[string]router.Instance{}
		}
		c.config.VRFs[key] = c.convertInstance(in)
	}
}

func (c *converter) convertInstance(in Instance) router.Instance {
	c.in, c.instance = in, &instanceSettings{}
	model := c.root.GetNetworkInstance(in.Key())
	if model != nil {
		c.instanceType(model)
		c.protocolNames(model)
	}
	c.pim(model.GetProtocol(gen.PolicyTypes_INSTALL_PROTOCOL_TYPE_PIM, DefaultName), model.GetRouterId())
	for f := range inet.Families {
		c.membership(f, model.GetProtocol(gen.PolicyTypes_INSTALL_PROTOCOL_TYPE_IGMP, DefaultName).GetEnabled())
	}
	c.boundaries(model.GetMulticast())
	rpfConverter{c}.reversePaths(model.GetMulticast())
	c.streams(model.GetMulticast())
	translationConverter{c}.translations(model.GetMulticast())
	c.monitoring(model.GetMulticast().GetMonitoring())
	c.mtrace(model.GetMulticast().GetMtrace())
	c.routerDiscovery(model.GetMulticast().GetRouterDiscovery())
	c.config.Health[string(in)] = c.instance.Health
	return c.instance.Instance
}

func (c *converter) instanceType(model *gen.NetworkInstance) {
	at := c.in.Path()
	isVRF := model.Type == gen.NetworkInstanceTypes_NETWORK_INSTANCE_TYPE_L3VRF
	if c.in == Default {
		c.require(!isVRF, at.To("config/type"), "%s is the instance of the interfaces that are in no VRF", DefaultName)
		return
	}
	c.require(isVRF, at, "the default instance is named %s; any other needs the type L3VRF", DefaultName)
	c.interfaceName(at, string(c.in))
	c.require(c.in != "*", at, "gNMI would take this name for a wildcard")
}

func (c *converter) protocolNames(model *gen.NetworkInstance) {
	for key, p := range model.Protocol {
		identifier := key.Identifier.String()
		at := c.in.Path().To("protocols/protocol", identifier, key.Name)
		c.require(key.Name == DefaultName, at, "a protocol's name must be %s", DefaultName)
		c.require(p.Pim == nil || identifier == "PIM", at.To("pim"), "this belongs in the protocol PIM")
		c.require(p.Igmp == nil || identifier == "IGMP", at.To("igmp"), "this belongs in the protocol IGMP")
		c.require(p.Mld == nil || identifier == "IGMP", at.To("mld"), "this belongs in the protocol IGMP")
	}
}

func (c *converter) routerDiscovery(model *gen.NetworkInstance_Multicast_RouterDiscovery) {
	if !model.GetEnabled() {
		return
	}
	for f := range inet.Families {
		c.instance.Families[f].RouterDiscovery.Interval = seconds(model.GetAdvertisementInterval())
	}
}

// claimInterface requires that no other instance names an interface.
func (c *converter) claimInterface(at tree.Path, name string) {
	c.claim(at, "the interface "+name, "the network instance "+c.in.Key())
}

// claimHere is [converter.claim] for what each instance has its own of, such as a channel.
func (c *converter) claimHere(at tree.Path, what, holder string) {
	if c.in != Default {
		what += " in " + c.in.Key()
	}
	c.claim(at, what, holder)
}
