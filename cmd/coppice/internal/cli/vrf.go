package cli

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/coppice-net/coppice/internal/linux/rtnl"
	"github.com/coppice-net/coppice/internal/manage/client"
)

// mayCreateVRF marks a command for which the instance need not exist yet.
const mayCreateVRF = "may-create-vrf"

// A vrfValue is empty for the default instance, which may be named too.
type vrfValue string

func vrfFlag(command *cobra.Command, value *string) {
	command.Flags().Var((*vrfValue)(value), "vrf", "the network instance, if not the default one")
}

func (v *vrfValue) Type() string   { return "name" }
func (v *vrfValue) String() string { return string(*v) }

func (v *vrfValue) Set(name string) error {
	*v = vrfValue(name)
	if name == client.DefaultInstance {
		*v = ""
	}
	return nil
}

// vrfDevice returns the index of a VRF device on this machine, or zero for the default instance.
func vrfDevice(name string) (index int, err error) {
	if name == "" {
		return 0, nil
	}
	links, err := rtnl.Links()
	if err != nil {
		return 0, err
	}
	if !links[name].IsVRF() {
		return 0, fmt.Errorf("there is no VRF device %q", name)
	}
	return links[name].Index, nil
}
