package state

import (
	"os"
	"strings"
	"time"

	"github.com/coppice-net/coppice/dataplane/forward"
	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/protocols/engine"
)

type systemTables struct {
	config *rowTable[struct{}, tree.Node]
	daemon *rowTable[struct{}, daemon]
	links  *rowTable[string, link]
	lacp   *rowTable[string, link]
}

type daemon struct {
	config     *tree.Node // may be nil
	configured time.Time
}

func (s *Store) addSystem(version string) {
	s.system.config = add(s, single(nil, func(n, config *tree.Node, _ bool) { n.Children = config.Children }))
	s.system.links = add(s, rowTable[string, link]{
		schema:  tree.At("interfaces/interface").Schema(),
		compare: strings.Compare,
		path:    func(name string) tree.Path { return tree.At("interfaces/interface", tree.Printable(name)) },
		render:  s.renderLink,
	})
	started := time.Now()
	s.system.daemon = add(s, single(tree.At("system"), func(n *tree.Node, d *daemon, _ bool) {
		hostname, _ := os.Hostname()
		if d.config != nil {
			hostname = n.Merge(d.config).Find(tree.At("system/config/hostname")[1:]...).Values[0]
		}
		n.Write(&gen.System{
			Hostname:                   &hostname,
			SoftwareVersion:            &version,
			BootTime:                   s.wallTime(engine.Instant(started.Sub(s.epoch))),
			UpTime:                     new(uint64(time.Since(started))),
			CurrentDatetime:            new(time.Now().Format(time.RFC3339)),
			LastConfigurationTimestamp: s.wallTime(engine.Instant(d.configured.Sub(s.epoch))),
		})
	}))
	add(s, single(tree.At("dataplane"), s.renderDataplane)).set(struct{}{}, &struct{}{})
}

func (t systemTables) configure(root, rest *tree.Node) {
	t.config.set(struct{}{}, rest)
	t.daemon.set(struct{}{}, &daemon{config: root.Find(tree.At("system")...), configured: time.Now()})
	t.configureLinks(root)
}

func (s *Store) renderDataplane(n *tree.Node, _ *struct{}, _ bool) {
	hook := gen.Dataplane_Hook_TCX
	if s.dataplane.Hook() == forward.Clsact {
		hook = gen.Dataplane_Hook_CLSACT
	}
	stats := s.dataplane.Stats()
	turns := s.dataplane.Turns()
	n.Write(&gen.Dataplane{Hook: hook, Counters: &gen.Dataplane_Counters{
		Routes:         new(uint32(stats.Routes)),
		NoRoute:        &stats.NoRoute,
		WrongInterface: &stats.WrongInterface,
		TtlExpired:     &stats.TTLExpired,
		BadHeader:      &stats.BadHeader,
		MartianSource:  &stats.MartianSource,
		Looped:         &stats.Looped,
		SendFailed:     &stats.SendFailed,
		SignalsLost:    &stats.SignalsLost,
		Fragmented:     &stats.Fragmented,
		TooBig:         &stats.TooBig,
		ControlFlooded: new(s.dataplane.Flooded()),
		Turns:          &turns.Count,
		SlowTurns:      &turns.Slow,
		LongestTurn:    microseconds(turns.Longest),
	}})
}
