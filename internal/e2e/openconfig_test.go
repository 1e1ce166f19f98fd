// exampleoc takes seconds to start, and an emulated CPU many times that.

//go:build !guest

package e2e

import (
	"regexp"
	"strings"
	"testing"

	"github.com/openconfig/gnmi/proto/gnmi"
	oc "github.com/openconfig/ygot/exampleoc"
	"github.com/openconfig/ygot/ygot"
	"github.com/openconfig/ygot/ytypes"

	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/inet"
)

// The package exampleoc was generated from the published models, so it is a
// client that has never seen ours.

func openConfigRouter() *oc.Device {
	d := &oc.Device{}
	d.GetOrCreateSystem().Hostname = new("edge")
	link := d.GetOrCreateInterface("tv")
	link.Type, link.Mtu, link.Enabled = oc.IETFInterfaces_InterfaceType_ethernetCsmacd, new(uint16(1400)), new(true)
	link.GetOrCreateSubinterface(0).GetOrCreateIpv4().GetOrCreateAddress("192.0.2.1").PrefixLength = new(uint8(24))

	instance := d.GetOrCreateNetworkInstance("DEFAULT")
	instance.Type, instance.RouterId = oc.NetworkInstanceTypes_NETWORK_INSTANCE_TYPE_DEFAULT_INSTANCE, new("192.0.2.1")
	pim := instance.GetOrCreateProtocol(oc.PolicyTypes_INSTALL_PROTOCOL_TYPE_PIM, "DEFAULT").GetOrCreatePim().GetOrCreateInterface("r1")
	pim.Enabled, pim.Mode, pim.DrPriority = new(true), oc.PimTypes_PIM_MODE_PIM_MODE_SPARSE, new(uint32(5))
	igmp := instance.GetOrCreateProtocol(oc.PolicyTypes_INSTALL_PROTOCOL_TYPE_IGMP, "DEFAULT").GetOrCreateIgmp().GetOrCreateInterface("tv")
	igmp.Enabled, igmp.Version, igmp.QueryInterval = new(true), new(uint8(3)), new(uint16(60))
	return d
}

func readOpenConfig(t *testing.T, n *network, router string, kind gnmi.GetRequest_DataType, options ...ytypes.UnmarshalOpt) *oc.Device {
	t.Helper()
	text, err := n.Daemons[router].Client.Get(t.Context(), "/", kind)
	n.must(err)
	d := &oc.Device{}
	n.must(oc.Unmarshal(text, d, options...))
	n.must(d.Validate(&ytypes.LeafrefOptions{IgnoreMissingData: true}))
	return d
}

func TestOpenConfigClientConfiguresAndReads(t *testing.T) {
	t.Parallel()
	n, want := start(t, chain), openConfigRouter()
	text, err := ygot.Marshal7951(want, &ygot.RFC7951JSONConfig{AppendModuleName: true})
	testkit.Must(t, err)
	_, err = n.Daemons["r2"].Client.GNMI.Set(t.Context(), &gnmi.SetRequest{Replace: []*gnmi.Update{{
		Path: &gnmi.Path{Origin: "openconfig"}, Val: &gnmi.TypedValue{Value: &gnmi.TypedValue_JsonIetfVal{JsonIetfVal: text}},
	}}})
	n.must(err)
	n.join("tv", n.stream("src", ssm(inet.IPv4)), traffic.Named).flows().leavesWhole()

	same := func() {
		t.Helper()
		if diff, err := ygot.Diff(want, readOpenConfig(t, n, "r2", gnmi.GetRequest_CONFIG)); err != nil || len(diff.GetUpdate())+len(diff.GetDelete()) > 0 {
			t.Errorf("the configuration differs by %v, %v", diff, err)
		}
	}
	same()

	// Again leaf by leaf, with scalar values.
	leaves, err := ygot.Diff(&oc.Device{}, want)
	n.must(err)
	_, err = n.Daemons["r2"].Client.GNMI.Set(t.Context(), &gnmi.SetRequest{Delete: []*gnmi.Path{{}}, Update: leaves.GetUpdate()})
	n.must(err)
	same()
}

func TestOpenConfigClientReadsAllState(t *testing.T) {
	t.Parallel()
	n, _ := busy(t)
	// exampleoc has no place for our augments, or for state that repeats a
	// setting, and is older than LACP's fallback and the timers of enable-bfd. It must know every other leaf.
	later := regexp.MustCompile(`/fallback|/enable-bfd/config/(desired|required|detection)-`)
	const bfdInterface = "/bfd/interfaces/interface[id]/state/id" // a setting in the published model
	root, err := n.Daemons["r1"].Client.Fetch(t.Context(), "/")
	n.must(err)
	n.must(oc.Unmarshal(root.Filter(func(leaf *tree.Schema) bool {
		return !strings.HasPrefix(leaf.Module, "coppice-") && !leaf.IsMirror() && !later.MatchString(leaf.String()) && leaf.String() != bfdInterface
	}).JSON(tree.IETF), &oc.Device{}))

	instance := readOpenConfig(t, n, "r1", gnmi.GetRequest_ALL, &ytypes.IgnoreExtraFields{}).GetNetworkInstance("DEFAULT")
	pim := instance.GetProtocol(oc.PolicyTypes_INSTALL_PROTOCOL_TYPE_PIM, "DEFAULT").GetPim()
	if got := pim.GetInterface("lan").GetNeighbor("10.0.2.2").GetDrAddress(); got != "10.0.2.1" {
		t.Errorf("the DR is %q", got)
	}
	igmp := instance.GetProtocol(oc.PolicyTypes_INSTALL_PROTOCOL_TYPE_IGMP, "DEFAULT").GetIgmp()
	if got := igmp.GetInterface("lan").GetGroup("232.1.1.1"); got.GetSource() != "10.0.1.4" || got.GetReporter() != "10.0.2.5" {
		t.Errorf("the group is %+v", got)
	}
}
