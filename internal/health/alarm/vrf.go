package alarm

import "strings"

// OpenConfig has one list of alarms for the whole machine, so those of a VRF name it in their resources.
const inVRF = " in the VRF "

// InVRF returns a change as that list has it. The default instance has no name.
func (c Change) InVRF(vrf string) Change {
	if vrf == "" {
		return c
	}
	c.Key.Resource += inVRF + vrf
	if c.State != nil {
		named := *c.State
		named.Text = "in the VRF " + vrf + ", " + named.Text
		c.State = &named
	}
	return c
}

// SplitResource undoes [Change.InVRF].
func SplitResource(listed string) (resource, vrf string) {
	resource, vrf, _ = strings.Cut(listed, inVRF)
	return resource, vrf
}
