package state

import (
	"cmp"
	"strings"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/internal/router/control"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
)

// The model has one list of tracks for both families. A track of an interface is in both
// planes, which agree on it.
type trackTables struct {
	tracks   *rowTable[trackKey, bool]
	reported [inet.Families]map[string]control.TrackingState
}

type trackKey struct{ link, name string }

func (s *instance) addTracks() {
	const each = "interfaces/interface/tracks/track"
	at := s.name.PIMPath()
	s.pim.reported = [inet.Families]map[string]control.TrackingState{{}, {}}
	s.pim.tracks = add(s, rowTable[trackKey, bool]{
		schema: at.To(each).Schema(),
		compare: func(a, b trackKey) int {
			return cmp.Or(strings.Compare(a.link, b.link), strings.Compare(a.name, b.name))
		},
		path: func(k trackKey) tree.Path { return at.To(each, k.link, k.name) },
		render: func(n *tree.Node, _ trackKey, up *bool, _ bool) {
			n.Write(&gen.NetworkInstance_Protocol_Pim_Interface_Track{Up: up})
		},
		shared: true,
	})
}

func (t *trackTables) publishTracks(f inet.Family, changes []engine.Change[string, control.TrackingState]) {
	for _, c := range changes {
		for name := range t.reported[f][c.Key].Up {
			t.tracks.set(trackKey{c.Key, name}, nil)
		}
		delete(t.reported[f], c.Key)
		if c.State != nil {
			t.reported[f][c.Key] = *c.State
		}
		for _, family := range t.reported {
			for name, up := range family[c.Key].Up {
				t.tracks.set(trackKey{c.Key, name}, &up)
			}
		}
	}
}
