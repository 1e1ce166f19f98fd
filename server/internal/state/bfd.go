package state

import (
	"cmp"
	"maps"
	"strconv"
	"strings"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/protocols/bfd"
	"github.com/coppice-net/coppice/protocols/bfd/wire"
	"github.com/coppice-net/coppice/protocols/engine"
)

// bfdTables has a row for each interface, since the model has no entry for one with no sessions.
type bfdTables struct {
	interfaces *rowTable[string, bfdSessions]
}

type bfdSessions map[bfd.Key]*bfd.State

func (s *Store) addBFD() {
	const each = "bfd/interfaces/interface"
	s.bfd.interfaces = add(s, rowTable[string, bfdSessions]{
		schema:  tree.At(each).Schema(),
		compare: strings.Compare,
		path:    func(name string) tree.Path { return tree.At(each, name) },
		render: func(n *tree.Node, name string, sessions *bfdSessions, _ bool) {
			out := &gen.Bfd_Interface{Id: &name}
			for key, session := range *sessions {
				s.renderSession(out.GetOrCreatePeer(discriminator(session.Local.MyDiscriminator)), key, session)
			}
			n.Write(out)
		},
	})
}

func (t bfdTables) publish(changes []engine.Change[bfd.Key, bfd.State]) {
	edited := map[string]bfdSessions{}
	for _, c := range changes {
		name := c.Key.Interface
		if edited[name] == nil {
			edited[name] = bfdSessions{}
			maps.Copy(edited[name], *cmp.Or(t.interfaces.values.Get(name), &bfdSessions{}))
		}
		edited[name][c.Key] = c.State
		if c.State == nil {
			delete(edited[name], c.Key)
		}
	}
	for name, sessions := range edited {
		t.interfaces.set(name, either(len(sessions) > 0, &sessions, nil))
	}
}

func discriminator(n uint32) string { return strconv.FormatUint(uint64(n), 10) }

func (s *Store) renderSession(out *gen.Bfd_Interface_Peer, key bfd.Key, session *bfd.State) {
	counters, remote := &session.Counters, session.Remote
	out.LocalAddress = addr(session.Source.Addr())
	out.RemoteAddress = addr(key.Peer)
	out.SubscribedProtocols = []gen.E_PolicyTypes_INSTALL_PROTOCOL_TYPE{gen.PolicyTypes_INSTALL_PROTOCOL_TYPE_PIM}
	out.Role = bfdRoles[session.Role]
	out.SessionState = sessionStates[session.Local.State]
	out.LocalDiagnosticCode = diagnostics[session.Local.Diagnostic]
	out.UpTransitions = &counters.Ups
	out.FailureTransitions = &counters.Failures
	out.DiscardedPackets = &counters.Discarded
	out.LastFailureTime = either(counters.Failures > 0, s.wallTime(counters.LastFailure), nil)
	out.Async = &gen.Bfd_Interface_Peer_Async{
		TransmittedPackets:    &counters.Sent,
		ReceivedPackets:       &counters.Received,
		LastPacketTransmitted: either(counters.Sent > 0, s.wallTime(counters.LastSent), nil),
		LastPacketReceived:    either(counters.Received > 0, s.wallTime(counters.LastReceived), nil),
	}
	if remote.MyDiscriminator == 0 {
		return
	}
	out.RemoteDiscriminator = new(discriminator(remote.MyDiscriminator))
	out.RemoteSessionState = sessionStates[remote.State]
	out.RemoteDiagnosticCode = diagnostics[remote.Diagnostic]
	out.RemoteMinimumReceiveInterval = new(uint32(remote.RequiredMinRx.Microseconds()))
	out.DemandModeRequested = new(remote.Flags.Has(wire.Demand))
	out.RemoteAuthenticationEnabled = new(remote.Flags.Has(wire.Authenticated))
	out.RemoteControlPlaneIndependent = new(remote.Flags.Has(wire.ControlPlaneIndependent))
	out.DetectionTime = new(uint64(session.DetectionTime.Microseconds()))
}

var (
	bfdRoles = [...]gen.E_Peer_Role{
		bfd.Listening: gen.Peer_Role_LISTENING, bfd.Speaking: gen.Peer_Role_SPEAKING, bfd.Following: gen.Peer_Role_FOLLOWING,
	}
	sessionStates = [...]gen.E_Bfd_BfdSessionState{
		wire.AdminDown: gen.Bfd_BfdSessionState_ADMIN_DOWN, wire.Down: gen.Bfd_BfdSessionState_DOWN,
		wire.Init: gen.Bfd_BfdSessionState_INIT, wire.Up: gen.Bfd_BfdSessionState_UP,
	}
	diagnostics = map[wire.Diagnostic]gen.E_Bfd_BfdDiagnosticCode{ // absent for a reserved value
		wire.NoDiagnostic:                gen.Bfd_BfdDiagnosticCode_NO_DIAGNOSTIC,
		wire.DetectionTimeExpired:        gen.Bfd_BfdDiagnosticCode_DETECTION_TIMEOUT,
		wire.EchoFailed:                  gen.Bfd_BfdDiagnosticCode_ECHO_FAILED,
		wire.NeighborSignaledDown:        gen.Bfd_BfdDiagnosticCode_NEIGHBOR_DOWN,
		wire.ForwardingPlaneReset:        gen.Bfd_BfdDiagnosticCode_FORWARDING_RESET,
		wire.PathDown:                    gen.Bfd_BfdDiagnosticCode_PATH_DOWN,
		wire.ConcatenatedPathDown:        gen.Bfd_BfdDiagnosticCode_CONCATENATED_PATH_DOWN,
		wire.AdministrativelyDown:        gen.Bfd_BfdDiagnosticCode_ADMIN_DOWN,
		wire.ReverseConcatenatedPathDown: gen.Bfd_BfdDiagnosticCode_REVERSE_CONCATENATED_PATH_DOWN,
	}
)
