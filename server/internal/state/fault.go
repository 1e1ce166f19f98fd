package state

import (
	"cmp"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/internal/shared/fault"
)

var steps = [...]gen.E_Fault_Step{
	fault.ListInterfaces:     gen.Fault_Step_LIST_INTERFACES,
	fault.ConfigureInterface: gen.Fault_Step_CONFIGURE_INTERFACE,
	fault.Attach:             gen.Fault_Step_ATTACH,
	fault.Shadowed:           gen.Fault_Step_SHADOWED,
	fault.Queues:             gen.Fault_Step_QUEUES,
	fault.JoinGroups:         gen.Fault_Step_JOIN_GROUPS,
	fault.InstallRoutes:      gen.Fault_Step_INSTALL_ROUTES,
	fault.ReadRoutes:         gen.Fault_Step_READ_ROUTES,
	fault.Aggregate:          gen.Fault_Step_AGGREGATE,
	fault.Journal:            gen.Fault_Step_JOURNAL,
	fault.RestartFile:        gen.Fault_Step_RESTART_FILE,
	fault.ConfigurationFile:  gen.Fault_Step_CONFIGURATION_FILE,
	fault.SaveConfiguration:  gen.Fault_Step_SAVE_CONFIGURATION,
	fault.Listen:             gen.Fault_Step_LISTEN,
	fault.VRFDevice:          gen.Fault_Step_VRF_DEVICE,
}

func (s *Store) addFaults() {
	const each = "dataplane/faults/fault"
	subject := func(k fault.Key) string { return cmp.Or(tree.Printable(k.Subject), "-") }
	s.faults = add(s, rowTable[fault.Key, fault.Fault]{
		schema: tree.At(each).Schema(),
		compare: func(a, b fault.Key) int {
			return cmp.Or(cmp.Compare(a.Step, b.Step), cmp.Compare(a.Subject, b.Subject))
		},
		path: func(k fault.Key) tree.Path { return tree.At(each, steps[k.Step].String(), subject(k)) },
		render: func(n *tree.Node, k fault.Key, f *fault.Fault, _ bool) {
			n.Write(&gen.Dataplane_Fault{
				Step:    steps[k.Step],
				Subject: new(subject(k)),
				Cause:   new(tree.Printable(f.Cause)),
				Since:   new(uint64(f.Since.UnixNano())),
			})
		},
	})
}

// SetFault takes in a fault of the daemon's, or nil for one that has passed.
func (s *Store) SetFault(key fault.Key, f *fault.Fault) {
	s.mu.Lock()
	defer s.mu.Unlock()
	s.faults.set(key, f)
}
