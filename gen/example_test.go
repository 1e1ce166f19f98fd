package gen_test

import (
	"fmt"
	"log"

	"github.com/openconfig/ygot/ygot"
	"github.com/openconfig/ygot/ytypes"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/server"
)

// This builds the configuration of a last-hop router, with PIM on eth0 and IGMP on eth1.
// The JSON suits a configuration file, or a gNMI Set of the root.
func Example() {
	root := &gen.Root{}
	instance := root.GetOrCreateNetworkInstance("DEFAULT")

	pim := instance.GetOrCreateProtocol(gen.PolicyTypes_INSTALL_PROTOCOL_TYPE_PIM, "DEFAULT").GetOrCreatePim()
	pim.GetOrCreateInterface("eth0").Enabled = new(true)
	pim.GetOrCreateGlobal().GetOrCreateRendezvousPoint("192.0.2.1").MulticastGroups = new("239.0.0.0/8")

	igmp := instance.GetOrCreateProtocol(gen.PolicyTypes_INSTALL_PROTOCOL_TYPE_IGMP, "DEFAULT").GetOrCreateIgmp()
	igmp.GetOrCreateInterface("eth1").Enabled = new(true)

	text, err := ygot.Marshal7951(root, &ygot.RFC7951JSONConfig{AppendModuleName: true, PreferShadowPath: true})
	if err != nil {
		log.Fatal(err)
	}
	fmt.Println("the models say:", root.Validate())
	fmt.Println("the daemon says:", server.Check(text))
	// Output:
	// the models say: <nil>
	// the daemon says: <nil>
}

func ExampleUnmarshal() {
	const text = `{"interfaces": {"interface": [{"name": "eth0", "config": {"name": "eth0", "mtu": 9000}}]}}`
	root := &gen.Root{}
	if err := gen.Unmarshal([]byte(text), root, &ytypes.PreferShadowPath{}); err != nil {
		log.Fatal(err)
	}
	eth0 := root.GetInterface("eth0")
	fmt.Println(eth0.GetMtu(), eth0.GetEnabled()) // a getter gives the default of a leaf that is not set
	// Output: 9000 true
}

func ExampleRoot_Validate() {
	root := &gen.Root{}
	root.GetOrCreateSystem().Hostname = new("not a host name")
	fmt.Println(root.Validate() != nil)
	// Output: true
}
