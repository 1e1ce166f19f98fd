package health

import (
	"fmt"
	"strings"

	"github.com/coppice-net/coppice/internal/health/alarm"
	"github.com/coppice-net/coppice/internal/router"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership"
)

// slack is how many percent a table must fall below the threshold before its alarm clears.
const slack = 5

// tables knows how full those of the control plane are.
type tables struct {
	config    router.Instance
	routes    [inet.Families]int
	listening map[familyLink]*membership.InterfaceState
	crowded   map[string]bool
}

func newTables() tables { return tables{listening: map[familyLink]*membership.InterfaceState{}} }

func (t *tables) configure(routing router.Instance) { t.config = routing }

func (t *tables) observe(f inet.Family, changes []engine.Change[string, membership.InterfaceState]) {
	for _, c := range changes {
		delete(t.listening, familyLink{f, c.Key})
		if c.State != nil && c.State.Groups > 0 {
			t.listening[familyLink{f, c.Key}] = c.State
		}
	}
}

func (t *tables) assert(dataplane []forwarding.Occupancy, threshold int, board *alarm.Board) {
	was := t.crowded
	t.crowded = map[string]bool{}
	check := func(used, limit int, words ...string) {
		if limit == 0 || 100*used < (threshold-slack)*limit || used == 0 {
			return
		}
		name := strings.Join(words, " ")
		if was[name] || 100*used >= threshold*limit {
			t.crowded[name] = true
			board.Assert(alarm.Key{Type: alarm.TableNearlyFull, Resource: name}, "", fmt.Sprintf("the table of %s has reached %d%% of its limit of %d", name, threshold, limit))
		}
	}
	for _, o := range dataplane {
		check(o.Used, o.Limit, o.Table)
	}
	for f := range inet.Families {
		check(t.routes[f], t.config.Families[f].PIM.MaxRoutes, f.String(), "routes")
	}
	for link, state := range t.listening {
		limits := t.config.Families[link.family].Membership[link.name]
		check(state.Groups, limits.MaxGroups, link.family.String(), "groups on", link.name)
		check(state.Sources, limits.MaxSources, link.family.String(), "sources on", link.name)
	}
}
