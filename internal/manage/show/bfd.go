package show

import (
	"cmp"
	"net/netip"
	"slices"
	"strconv"
	"time"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/tree"
)

// SessionsPath is what [Sessions] needs.
const SessionsPath = "/bfd"

// A Session is a BFD session.
type Session struct {
	Interface     string     `json:"interface"`
	Peer          netip.Addr `json:"peer"`
	State         string     `json:"state"`
	Diagnostic    string     `json:"diagnostic,omitzero"`
	Role          string     `json:"role"`
	DetectionTime uint64     `json:"detection-time-us,omitzero"`
	Failures      uint64     `json:"failures"`
	LastFailure   time.Time  `json:"last-failure,omitzero"`
}

// Sessions returns those of both families.
func Sessions(root *tree.Node) (rows []Session) {
	var all gen.Root
	root.Read(&all)
	for name, link := range cmp.Or(all.Bfd, &gen.Bfd{}).Interface {
		for _, p := range link.Peer {
			row := Session{
				Interface: name, Peer: addr(p.GetRemoteAddress()), State: enum(p.SessionState), Role: enum(p.Role),
				DetectionTime: p.GetDetectionTime(), Failures: p.GetFailureTransitions(), LastFailure: wallTime(p.GetLastFailureTime()),
			}
			if p.LocalDiagnosticCode != gen.Bfd_BfdDiagnosticCode_NO_DIAGNOSTIC {
				row.Diagnostic = enum(p.LocalDiagnosticCode)
			}
			rows = append(rows, row)
		}
	}
	slices.SortFunc(rows, func(a, b Session) int { return cmp.Or(cmp.Compare(a.Interface, b.Interface), a.Peer.Compare(b.Peer)) })
	return rows
}

// Cells implements [Row].
func (s Session) Cells() []string {
	detection := Either(s.DetectionTime > 0, (time.Duration(s.DetectionTime) * time.Microsecond).String(), "")
	return []string{s.Interface, s.Peer.String(), s.State, s.Diagnostic, s.Role, detection, strconv.FormatUint(s.Failures, 10), distance(s.LastFailure)}
}
