package tc

import (
	"fmt"
	"slices"

	"github.com/cilium/ebpf"

	"github.com/coppice-net/coppice/internal/linux/rtnl"
)

// A TCX chain tells only the IDs of its programs, and to learn a program's name takes
// CAP_SYS_ADMIN. So each interface has a mark with the IDs of ours, which is set before
// they are attached and cleared after they are gone.

const markFormat = "tcx-%d-%d"

func markFor(ids [2]ebpf.ProgramID) rtnl.Mark {
	return rtnl.Mark(fmt.Sprintf(markFormat, ids[0], ids[1]))
}

// Marked returns the programs that some marks name.
func Marked(marks ...rtnl.Mark) (ids []ebpf.ProgramID) {
	for _, m := range marks {
		var out, in ebpf.ProgramID
		if _, err := fmt.Sscanf(string(m), markFormat, &out, &in); err == nil {
			ids = append(ids, out, in)
		}
	}
	return ids
}

// clearMarks removes those whose programs are not on the interface.
func clearMarks(index int) error {
	present := slices.Concat(query(index, directions[0]).ids, query(index, directions[1]).ids)
	return rtnl.ClearMarks(index, func(m rtnl.Mark) bool {
		ids := Marked(m)
		return len(ids) > 0 && !slices.ContainsFunc(ids, func(id ebpf.ProgramID) bool { return slices.Contains(present, id) })
	})
}
