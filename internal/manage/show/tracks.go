package show

import (
	"cmp"
	"slices"
	"strconv"

	"github.com/coppice-net/coppice/internal/manage/tree"
)

const tracksPath = "PIM/interfaces/interface/tracks"

// A Track is something that the DR priority of an interface follows.
type Track struct {
	Interface string `json:"interface"`
	Name      string `json:"name"`
	Kind      string `json:"kind"`
	Object    string `json:"object"`
	Up        *bool  `json:"up,omitzero"`
	Decrement uint32 `json:"priority-decrement,omitzero"`
}

// Tracks returns those of all interfaces.
func Tracks(root *tree.Node) (rows []Track) {
	for link := range PIMInterfaces(root) {
		for name, t := range link.Track {
			row := Track{Interface: link.Name, Name: name, Kind: "interface", Object: t.GetInterface(), Up: t.Up, Decrement: t.GetPriorityDecrement()}
			if t.Route != nil {
				row.Kind, row.Object = "route", *t.Route
			} else if t.Address != nil {
				row.Kind, row.Object = "address", *t.Address
			}
			rows = append(rows, row)
		}
	}
	slices.SortFunc(rows, func(a, b Track) int {
		return cmp.Or(cmp.Compare(a.Interface, b.Interface), cmp.Compare(a.Name, b.Name))
	})
	return rows
}

// Cells implements [Row].
func (t Track) Cells() []string {
	status := ""
	if t.Up != nil {
		status = Either(*t.Up, "up", "down")
	}
	decrement := Either(t.Decrement > 0, strconv.FormatUint(uint64(t.Decrement), 10), "all")
	return []string{t.Interface, t.Name, t.Kind + " " + t.Object, status, decrement}
}
