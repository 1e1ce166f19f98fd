package state

import (
	"cmp"
	"slices"

	"github.com/coppice-net/coppice/dataplane"
	"github.com/coppice-net/coppice/dataplane/forward"
	"github.com/coppice-net/coppice/internal/health"
	"github.com/coppice-net/coppice/internal/health/history"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/internal/router"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/server/internal/config"
)

// InstanceDataplane has the counters of one network instance.
type InstanceDataplane interface {
	RouteCounters(c inet.Channel) forwarding.RouteCounters
	Placement(c inet.Channel) dataplane.Placement
	Sent(c inet.Channel, name string) forwarding.PortCounters
	Arrived(c inet.Channel, name string) forwarding.PortCounters
	Health(c inet.Channel) (figures forwarding.Health, monitored bool)
	Reading(c inet.Channel) health.Reading
	Policed(c inet.Channel, name string) uint64
	Reordered(c inet.Channel) (stats forward.ReorderStats, ordered bool)
	Stream(first inet.Channel) forward.StreamState
	Stopped(name string) forwarding.StoppedPackets
	Translated(name string) forward.TranslationCounters
}

// An instance holds the tables of one network instance. They are under the store's lock.
type instance struct {
	clock

	name      config.Instance
	dataplane InstanceDataplane
	machine   Dataplane

	tables       []anyTable
	membership   [inet.Families]membershipTables
	host         [inet.Families]hostTables
	pim          pimTables
	rpf          rpfTables
	boundaries   *rowTable[string, boundaryStops]
	streams      *rowTable[inet.Channel, router.StreamStatus]
	translations translationTables
	events       *rowTable[history.Key, history.Event]
	mtrace       mtraceTable
}

func (s *instance) addTables() {
	for f := range inet.Families {
		s.addMembership(f)
		s.addHost(f)
	}
	s.addPIM()
	s.addRPF()
	s.addBoundaries()
	s.addStreams()
	s.addTranslations()
	s.addHistory()
	s.addMtrace()
}

func (s *instance) register(t anyTable) {
	t.confine(s.name.Path())
	s.tables = append(s.tables, t)
}

func (s *instance) publish(report *router.Report) {
	setAll(s.streams, report.Streams)
	s.rpf.publish(report)
	s.mtrace.publish(report.Mtrace)
	for f, out := range report.Families {
		setAll(s.membership[f].interfaces, out.Listening)
		setAll(s.membership[f].groups, out.Groups)
		setAll(s.host[f].interfaces, out.Hosting)
		setAll(s.host[f].memberships, out.Requested)
		setAll(s.translations[f], out.Translations)
		s.publishBoundaries(inet.Family(f), out.Stops)
		s.pim.publish(inet.Family(f), out)
	}
}

// configure takes the whole configuration, with its defaults.
func (s *instance) configure(root *tree.Node) {
	s.pim.configure(root, s.name)
	s.mtrace.configure(root)
}

// instance makes the tables at their first use, since the router publishes before its configuration is in force.
func (s *Store) instance(vrf string) *instance {
	if in := s.instances[vrf]; in != nil {
		return in
	}
	in := &instance{clock: s.clock, name: config.Instance(vrf), dataplane: s.dataplane.Instance(vrf), machine: s.dataplane}
	in.addTables()
	in.pim.totals.accounting = s.accounting
	s.instances[vrf] = in
	s.tables = append(s.tables, in.tables...)
	for w := range s.watches {
		for _, t := range in.tables {
			if t.isReachedBy(w.selection) {
				t.watch(w)
				w.tables = append(w.tables, t)
			}
		}
	}
	return in
}

// configuredInstances returns those that a configuration has.
func configuredInstances(root *tree.Node) (names []config.Instance) {
	for _, entry := range cmp.Or(root.Find(tree.At("network-instances")...), &tree.Node{}).Children {
		names = append(names, config.InstanceNamed(entry.Key))
	}
	return names
}

func (s *Store) configureInstances(root *tree.Node) {
	configured := map[string]bool{"": true}
	for _, name := range configuredInstances(root) {
		configured[string(name)] = true
		s.instance(string(name))
	}
	for vrf, in := range s.instances {
		in.configure(root)
		if !configured[vrf] {
			s.retire(vrf)
		}
	}
}

// retire empties the tables of a VRF that is gone, and drops them. Each watch lets go when it has seen that.
// Accounts outlast their configuration, so a VRF that has some keeps its tables.
func (s *Store) retire(vrf string) {
	in := s.instances[vrf]
	if in.pim.accounts.values.Len() > 0 {
		in.events.clear()
		return
	}
	for _, t := range in.tables {
		t.retire()
	}
	s.tables = slices.DeleteFunc(s.tables, anyTable.isRetired)
	delete(s.instances, vrf)
}
