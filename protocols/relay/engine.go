// Package relay is the control plane of one aggregate: LACP and, in a portal, DRCP. The
// name is from IEEE 802.1AX, whose Distributed Relay carries a portal's frames between its
// gateways and its ports.
//
// The two protocols depend on each other. LACP reports the aggregator's state, and DRCP
// answers with a directive, which may change that state again. [Engine.Flush] runs both
// until they are steady, and joins their results into the dataplane's [lag.Tables]. Like
// them it is pure, so tests on simulated time run the same code as the daemon.
//
// An [ActiveBackup] aggregate speaks neither protocol, and uses one member at a time.
package relay

import (
	"maps"
	"math/rand/v2"
	"reflect"
	"slices"

	"github.com/coppice-net/coppice/protocols/drcp"
	drcpwire "github.com/coppice-net/coppice/protocols/drcp/wire"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/lacp"
	lacpwire "github.com/coppice-net/coppice/protocols/lacp/wire"
	"github.com/coppice-net/coppice/protocols/lag"
)

// Config is the settings of one aggregate.
type Config struct {
	LACP   lacp.Config
	Portal *drcp.Config // or nil
	// Uplinks are a portal's links to the network. With none up, its gateway is down.
	Uplinks []string
	// Drained leaves the gateway's role to a portal's other systems, if one of them can take it.
	Drained bool
	// ActiveBackup is nil unless one member is used at a time. It needs static LACP
	// settings with no lists, and no portal.
	ActiveBackup *ActiveBackup
}

// Interfaces returns the members and the IPPs.
func (c Config) Interfaces() []string {
	names := slices.Sorted(maps.Keys(c.LACP.Members))
	if c.Portal != nil {
		names = append(names, slices.Sorted(maps.Keys(c.Portal.IPPs))...)
	}
	return names
}

// A Link is an interface. One that is missing is the zero Link.
type Link struct {
	drcp.Link

	Enabled bool // administratively up
}

// Engine is the control plane. See package engine for how to drive it. It has no Advance,
// since [Engine.Flush] runs the timers.
type Engine struct {
	name   string
	rand   *rand.Rand
	config Config
	lacp   *lacp.Engine
	portal *drcp.Engine // nil outside a portal
	backup *selector    // nil unless it is active-backup
	memo   Memo         // until the first links are set

	inForce     lacp.Config // it differs from config only while an edit is pending
	editPending bool

	directive  lag.Directive
	linkDigest lag.Digest
	tables     lag.Tables
	assignment assignment
	carrier    carrier
	frames     []lag.Frame // the last of a portal that we have left
}

// Output is what the events since the last [Engine.Flush] call for, in this order.
type Output struct {
	Tables *lag.Tables // nil if they are the same
	Frames []lag.Frame
	State  *State
	// Announce asks the driver to tell the switches again of the aggregate's addresses and
	// memberships, since its frames have moved to another member.
	Announce bool
}

// State is an aggregate, for telemetry.
type State struct {
	Up           bool // it has enough links, here or in the portal
	Static       bool
	System       lag.System
	Key          uint16 // administrative
	Ports        []lacp.PortState
	DiscardWrong bool
	LinkDigest   lag.Digest
	Portal       *drcp.State
	ActiveBackup *ActiveBackupState
	Memo         Memo
}

// A Memo is what the next daemon needs, to go on as if it were this one. It is stored.
type Memo struct {
	Ports []lacp.Memo `json:"ports"`
	IPPs  []drcp.Memo `json:"ipps,omitempty"`
	// Active is the member in use, if the aggregate is active-backup.
	Active string `json:"active,omitempty"`
}

// New returns an aggregate with no settings. The name is that of its own interface, which
// is a portal's gateway. The memo is zero for a start afresh.
func New(name string, memo Memo, random *rand.Rand) *Engine {
	e := &Engine{name: name, rand: random, lacp: lacp.New(), memo: memo, carrier: carrier{heldUntil: engine.Never}}
	e.lacp.Restore(memo.Ports)
	return e
}

// SetConfig changes the settings. The zero Config sends a last PDU on every link.
// Call [Engine.SetLinks] next.
func (e *Engine) SetConfig(now engine.Instant, config Config) {
	if reflect.DeepEqual(config, e.config) {
		return
	}
	if e.portal != nil && !samePortalSystem(e.config.Portal, config.Portal) {
		e.frames = append(e.frames, e.portal.Leave()...)
		e.portal = nil
		e.directive = lag.Directive{}
	}
	e.config = config
	e.linkDigest = config.LACP.Lists.Digest()
	e.configureBackup(now)
	if e.portal == nil {
		e.configureLACP(now, config.LACP)
		e.Rejoin(now)
		return
	}
	// The port conversations change when the portal's other settings do.
	held := config.LACP
	held.Algorithm = e.inForce.Algorithm
	held.Lists = e.inForce.Lists
	held.Services = e.inForce.Services
	e.configureLACP(now, held)
	e.editPending = true
	e.portal.SetConfig(now, *config.Portal)
}

func (e *Engine) configureLACP(now engine.Instant, config lacp.Config) {
	e.inForce = config
	e.editPending = false
	e.assignment = assignment{}
	e.lacp.SetConfig(now, config)
}

func samePortalSystem(old, next *drcp.Config) bool {
	return next != nil && next.Portal == old.Portal && next.Number == old.Number
}

// Rejoin forgets all that a portal has agreed on, and does nothing outside one. Call
// [Engine.SetLinks] next.
func (e *Engine) Rejoin(now engine.Instant) {
	if e.config.Portal != nil {
		e.portal = drcp.New(now, *e.config.Portal, e.rand)
		e.directive = lag.Directive{Forming: true}
	}
}

// SetLinks tells of all interfaces: the members, the IPPs, the uplinks and the aggregate.
func (e *Engine) SetLinks(now engine.Instant, links func(name string) Link) {
	for name := range e.config.LACP.Members {
		e.lacp.SetCarrier(now, name, links(name).Up)
	}
	if e.backup != nil {
		e.backup.setCarriers(now, e.config.LACP.Members, links)
	}
	if e.portal != nil {
		for name := range e.config.Portal.IPPs {
			e.portal.SetLink(now, name, links(name).Link)
		}
		e.portal.SetDrained(now, e.config.Drained)
		uplinkUp := slices.ContainsFunc(e.config.Uplinks, func(name string) bool { return links(name).Up })
		e.portal.SetGateway(now, links(e.name).Enabled && (uplinkUp || len(e.config.Uplinks) == 0))
	}
	if len(e.memo.Ports)+len(e.memo.IPPs) > 0 {
		e.resume(now)
		e.memo = Memo{}
	}
}

// resume lets the ports go on only if the portal can.
func (e *Engine) resume(now engine.Instant) {
	if e.portal != nil {
		aggregator, resumed := e.portal.Resume(now, e.memo.IPPs)
		if !resumed {
			return
		}
		e.directive = e.portal.Settle(now, aggregator)
	}
	e.lacp.Resume(now, e.memo.Ports, e.directive)
}

// Refresh has the next [Engine.Flush] send every periodic PDU.
func (e *Engine) Refresh() {
	e.lacp.Refresh()
	if e.portal != nil {
		e.portal.Refresh()
	}
}

// Receive handles a control frame. It returns a membership report that another
// system of the portal heard, if that is what the frame holds.
func (e *Engine) Receive(now engine.Instant, from lag.MAC, f lag.Frame) *drcpwire.Copy {
	if f.EtherType == lacpwire.EtherType {
		e.lacp.Receive(now, f.Interface, f.Payload)
	} else if e.portal != nil {
		return e.portal.Receive(now, f.Interface, from, f.Payload)
	}
	return nil
}

// ShareReport sends the portal's other systems a membership report.
func (e *Engine) ShareReport(vid uint16, packet []byte) {
	if e.portal != nil {
		e.portal.ShareReport(vid, packet)
	}
}

// SendFailed counts a frame that an interface refused.
func (e *Engine) SendFailed(name string) { e.lacp.SendFailed(name) }

// Deadline returns when [Engine.Flush] next has work to do.
func (e *Engine) Deadline() engine.Instant {
	deadline := min(e.carrier.heldUntil, e.lacp.Deadline())
	if e.portal != nil {
		deadline = min(deadline, e.portal.Deadline())
	}
	if e.backup != nil {
		deadline = min(deadline, e.backup.deadline())
	}
	return deadline
}

// Flush runs the timers that are due, settles the two protocols, and hands over their output.
func (e *Engine) Flush(now engine.Instant) (out Output) {
	aggregator := e.settle(now)
	if e.backup != nil {
		out.Announce = e.backup.advance(now)
	}
	tables, links := e.buildTables()
	if !sameTables(tables, &e.tables) {
		e.tables = *tables
		out.Tables = tables
	}

	members := e.lacp.Flush(&tables.Ports)
	out.Frames = slices.Concat(e.frames, members.Frames)
	e.frames = nil
	e.carrier.update(now, e.hasEnoughLinks(aggregator, links), members.Ports)
	out.State = &State{
		Up:           e.carrier.up,
		Static:       e.config.LACP.Static,
		System:       e.config.LACP.System,
		Key:          e.config.LACP.Key,
		Ports:        members.Ports,
		DiscardWrong: tables.DiscardWrong,
		LinkDigest:   e.linkDigest,
		Memo:         Memo{Ports: members.Memos},
	}
	if e.portal != nil {
		portal := e.portal.Flush(e.assignment.carried)
		out.Frames = append(out.Frames, portal.Frames...)
		out.State.Portal = portal.State
		out.State.Memo.IPPs = portal.Memos
	}
	if e.backup != nil {
		out.State.ActiveBackup = new(e.backup.ActiveBackupState)
		out.State.Memo.Active = e.backup.Active
	}
	return out
}

// settle runs LACP and DRCP in turn. A new port waits one round for its directive, so they
// are steady only when the directive has been the same twice.
func (e *Engine) settle(now engine.Instant) lag.AggregatorState {
	const maxRounds = 8
	e.lacp.Advance(now)
	aggregator := e.lacp.Settle(now, e.directive)
	if e.portal == nil {
		return aggregator
	}
	e.portal.Advance(now)
	unchanged := 0
	for round := 0; ; round++ {
		directive := e.portal.Settle(now, aggregator)
		if e.editPending && !e.portal.EditPending() {
			e.configureLACP(now, e.config.LACP)
			unchanged = 0
		}
		if directive == e.directive {
			unchanged++
		} else {
			unchanged = 0
		}
		if unchanged == 2 || round == maxRounds {
			return aggregator
		}
		e.directive = directive
		aggregator = e.lacp.Settle(now, directive)
	}
}
