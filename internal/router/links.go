package router

import (
	"context"
	"maps"
	"reflect"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"github.com/coppice-net/coppice/dataplane/forward"
	"github.com/coppice-net/coppice/internal/linux/rtnl"
	"github.com/coppice-net/coppice/internal/linux/socket"
	"github.com/coppice-net/coppice/internal/shared/fault"
	"github.com/coppice-net/coppice/internal/shared/logging"
	"github.com/coppice-net/coppice/protocols/inet"
)

// A linkManager keeps the kernel's interfaces in line with the configuration, attaches
// the dataplane to them, and tells the loop of their changes. Each of its steps may wait
// for the kernel or the disk, so it works outside the loop. The loop never waits for it.
type linkManager struct {
	log       *logging.Log
	faults    *fault.Board
	loop      *loop
	forwarder *forward.Forwarder
	unicast   *socketSet[*socket.Unicast]
	mtrace    *mtraceDriver

	rpf           *rpfTables
	routesChanged chan struct{}                // see followFallbacks
	tables        atomic.Pointer[[]rtnl.Table] // likewise
	failed        atomic.Bool                  // some step is to be tried again; see repair.go

	mu          sync.Mutex // the methods that do not take it need it held
	config      Config
	settings    rtnl.Settings
	links       map[string]rtnl.Link
	attached    map[string]port
	vrfs        map[string]bool // those of the configuration, and those that are still withdrawing
	groups      groupTable
	offFastPath map[string]bool // the ports that have been logged as such
	owned       *ownedState
	programs    []forward.ProgramID // this daemon's
	stage       stage
	tookOver    time.Time
}

func newLinkManager(runDir string, log *logging.Log, faults *fault.Board) *linkManager {
	owned, err := loadOwnedState(runDir)
	if err != nil {
		warn(log, "the last daemon's notes are lost, so its changes to interfaces will stay", logging.Because(err))
	}
	m := &linkManager{log: log, faults: faults, groups: groupTable{}, owned: owned, attached: map[string]port{}, vrfs: map[string]bool{}, routesChanged: make(chan struct{}, 1)}
	m.rpf = newRPFTables()
	m.offFastPath = map[string]bool{}
	m.settings.Inherit(owned.Settings)
	return m
}

// follow passes the kernel's changes on to the loop, until ctx ends.
func (m *linkManager) follow(ctx context.Context, monitor *rtnl.Monitor) error {
	m.refresh()
	for {
		select {
		case <-ctx.Done():
			return nil
		case <-monitor.Ready():
		}
		m.followChanges(monitor.Take())
	}
}

func (m *linkManager) followChanges(changes rtnl.Changes) {
	if changes.Links {
		m.refresh()
		changes.AllRoutes = true
	}
	m.invalidatePaths(changes)
	m.expireFallbacks()
	m.rpf.expire()
}

// invalidatePaths tells the loop of changed routes. It takes no lock, so that a Set does not hold it up.
func (m *linkManager) invalidatePaths(changes rtnl.Changes) {
	const prefixesPerTurn = 1024
	if !changes.AllRoutes && len(changes.Routes) == 0 {
		return
	}
	rtnl.AwaitRouteChanges()
	if changes.AllRoutes {
		_ = m.loop.do(func() { m.loop.invalidatePaths(pathTracker.InvalidateAll) })
	}
	for prefixes := range slices.Chunk(changes.Routes, prefixesPerTurn) {
		_ = m.loop.do(func() { m.loop.invalidatePaths(func(p pathTracker) { p.InvalidatePrefixes(prefixes) }) })
	}
}

// refresh reads the interfaces again, and tells the loop.
func (m *linkManager) refresh() {
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.stage == stopped || m.stage == withdrawn {
		return
	}
	_ = m.readLinks() // a failure is reported, and tried again
	m.updateLoop()
	if m.stage != unconfigured {
		m.saveOwned()
	}
}

// readLinks reads the interfaces, and applies the configuration to those that are new or changed.
func (m *linkManager) readLinks() error {
	links, err := rtnl.Links()
	m.report(fault.ListInterfaces, "", err)
	if err != nil {
		return err
	}
	old := m.links
	m.links = links
	m.followVRFs()
	m.settings.Follow(links, m.reportSettings)
	m.followQueues()

	// Detach first, since an interface may have taken another's name.
	vrfOf := m.config.ports()
	m.detach(func(name string) bool { return m.isStale(name, vrfOf) })
	m.clearNewcomers(old)
	for name, vrf := range vrfOf {
		link, exists := links[name]
		if exists && (!m.isAttached(name) || !link.AllMulticast || !reflect.DeepEqual(link, old[name])) {
			m.followLink(link, vrf)
		}
	}
	m.followOwnAddresses()
	m.followTranslations()
	m.groups.follow(m.config, links, func(name string, err error) { m.report(fault.JoinGroups, name, err) })

	unused := func(name string) bool {
		_, wanted := vrfOf[name]
		return !wanted || links[name].Index == 0
	}
	m.faults.Forget(unused, fault.Attach, fault.Shadowed, fault.JoinGroups)
	m.faults.Forget(func(name string) bool { return !m.settings.Concerns(name) }, fault.ConfigureInterface)
	return nil
}

func (m *linkManager) isAttached(name string) bool { return m.attached[name].index != 0 }

// isStale reports whether a port is no longer the interface, or in the instance, that it was attached as.
func (m *linkManager) isStale(name string, vrfOf map[string]string) bool {
	link, p := m.links[name], m.attached[name]
	vrf, wanted := vrfOf[name]
	return link.Index != p.index || wanted && vrf != p.vrf || m.config.checkVRF(link, p.vrf) != nil
}

// followLink attaches to an interface, unless it is in the wrong VRF.
func (m *linkManager) followLink(link rtnl.Link, vrf string) {
	if err := m.config.checkVRF(link, vrf); err != nil {
		m.faults.Report(fault.Attach, link.Name, err) // the kernel tells when it moves
		return
	}
	m.report(fault.Attach, link.Name, m.attach(link, vrf))
}

// configure moves the kernel to a new configuration, calls accepted, and then moves the
// loop. See [Router.Configure] for commit, and [loop.configure] for the result.
func (m *linkManager) configure(config Config, commit func() error, accepted func()) (applied <-chan struct{}, err error) {
	m.mu.Lock()
	defer m.mu.Unlock()
	if err := m.readLinks(); err != nil {
		return nil, err
	}
	defer m.saveOwned()

	before, vrfs := maps.Clone(m.attached), maps.Clone(m.vrfs)
	if err := m.prepare(config, commit); err != nil {
		m.followQueues()
		m.detach(func(name string) bool { return before[name].index == 0 })
		m.keepVRFs(vrfs)
		m.logFailure(m.forwarder.FastPath().SetMode(m.config.FastPath))
		m.updateLoop()
		return nil, err
	}
	m.config = config
	accepted()
	merging := config.Families[inet.IPv4].PIM
	m.logFailure(m.forwarder.SetMerge(forward.MergeSettings{Window: merging.MergeWindow, Capacity: merging.MergeCapacity, Reordering: config.Reordering}))
	_ = m.readLinks() // a failure is reported, and tried again
	m.logFailure(m.forwarder.FastPath().SetMode(config.FastPath))
	m.configureRPFTables(config)
	err = m.loop.do(func() {
		applied = m.loop.configure(config, m.links, m.attached)
		if m.stage == unconfigured {
			m.loop.start(m.owned.inherited, m.takeOver)
		}
	})
	return applied, err
}

// prepare takes the steps of a new configuration that can fail.
func (m *linkManager) prepare(config Config, commit func() error) error {
	if err := m.forwarder.FastPath().Check(config.FastPath); err != nil {
		return err
	}
	m.addVRFs(config)
	vrfOf := config.ports()
	for _, name := range slices.Sorted(maps.Keys(vrfOf)) {
		link, exists := m.links[name]
		if !exists || m.isAttached(name) || config.checkVRF(link, vrfOf[name]) != nil {
			continue
		}
		if err := m.attach(link, vrfOf[name]); err != nil {
			return err
		}
	}
	devices := rtnl.Devices(m.links)
	if err := forward.CheckQueues(config.Queues, devices); err != nil {
		return err
	}
	if err := m.forwarder.SetQueues(config.Queues, devices); err != nil {
		return err
	}
	return m.settings.Apply(config.Links, m.links, commit)
}

// releaseUnusedPorts lets go of the interfaces and VRFs that are no longer configured, unless
// the engines may still have packets for them.
func (m *linkManager) releaseUnusedPorts() {
	m.mu.Lock()
	defer m.mu.Unlock()
	vrfOf := m.config.ports()
	unused := func(name string) bool {
		_, wanted := vrfOf[name]
		return !wanted
	}
	if len(m.vrfs) == len(m.config.VRFs) && !slices.ContainsFunc(slices.Collect(maps.Keys(m.attached)), unused) {
		return
	}
	var applied bool
	_ = m.loop.do(func() { applied = m.loop.applying == nil })
	if applied {
		m.detach(unused)
		m.keepVRFs(m.config.vrfNames())
		m.updateLoop()
		m.saveOwned()
	}
}

// attach makes an interface a port of the dataplane, or updates one that is.
func (m *linkManager) attach(link rtnl.Link, vrf string) error {
	device := link.Device()
	device.VRF = vrf
	err := m.forwarder.SetPort(device)
	if err == nil {
		m.attached[link.Name] = port{link.Index, vrf}
		err = m.owned.enableAllMulticast(link.Index)
	}
	if err != nil {
		return &rtnl.LinkError{Name: link.Name, Err: err}
	}
	return nil
}

// detach lets go of the ports that pass a test.
func (m *linkManager) detach(test func(name string) bool) {
	var names []string
	for name, p := range m.attached {
		if !test(name) {
			continue
		}
		names = append(names, name)
		delete(m.attached, name)
		delete(m.offFastPath, name)
		if m.stage != unconfigured || !m.owned.inherited { // a start that fails leaves the last daemon's work alone
			m.logFailure(m.owned.restoreAllMulticast(p.index))
		}
	}
	m.logFailure(m.forwarder.RemovePorts(names...))
}

func (m *linkManager) updateLoop() {
	_ = m.loop.do(func() { m.loop.setLinks(m.links, m.attached) })
}

// ping goes through the lock, so that the watchdog notices if either part hangs.
func (m *linkManager) ping() error {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.loop.do(func() {})
}

// logFailure is for those that the router can live with.
func (m *linkManager) logFailure(err error) {
	if err != nil {
		warn(m.log, "cannot follow a change of the interfaces", logging.Because(err))
	}
}
