package aggregate

import (
	"log/slog"
	"slices"
	"strings"

	"github.com/coppice-net/coppice/internal/shared/logging"
	"github.com/coppice-net/coppice/protocols/drcp"
	"github.com/coppice-net/coppice/protocols/lacp"
)

func (r *reconciler) logChanges(name string, old, s *State) {
	write := func(level slog.Level, message string, attrs ...slog.Attr) {
		r.log.Write(logging.Aggregates, level, message, append([]slog.Attr{logging.On(name)}, attrs...)...)
	}
	for message, describe := range troubles {
		if text := describe(s); text != "" && text != describe(old) {
			write(slog.LevelWarn, message, slog.String("why", text))
		}
	}
	for _, p := range s.Ports {
		if !slices.ContainsFunc(old.Ports, func(was lacp.PortState) bool { return was.Name == p.Name && was.Mux == p.Mux }) {
			write(slog.LevelDebug, "a member has changed", slog.String("member", p.Name), slog.String("state", strings.ToLower(p.Mux.String())))
		}
	}
	if was, is := old.ActiveBackup, s.ActiveBackup; was != nil && is != nil && is.Active != was.Active {
		level := slog.LevelInfo
		if is.Failovers > was.Failovers {
			level = slog.LevelWarn
		}
		write(level, "an aggregate's active member has changed", slog.String("from", was.Active), slog.String("to", is.Active))
	}
	if s.Up != old.Up {
		write(slog.LevelInfo, "an aggregate's carrier has changed", slog.Bool("up", s.Up))
	}
}

// troubles are logged when their description changes. They have different messages, since
// the log limits the rate of each message apart.
var troubles = map[string]func(*State) string{
	"a neighbour in the portal has other settings":       portalMismatch,
	"the portal is not whole":                            portalFault,
	"the partner gives frames to other links than we do": partnerDisagreement,
}

func hasMismatch(p *drcp.State) bool {
	return slices.ContainsFunc(p.IPPs, func(i drcp.IPPState) bool { return i.Receive == drcp.Mismatched })
}

func portalMismatch(s *State) string {
	if s.Portal == nil || !hasMismatch(s.Portal) {
		return ""
	}
	return strings.Join(s.Portal.Problems, "; ")
}

func portalFault(s *State) string {
	if s.Portal == nil || hasMismatch(s.Portal) || s.Portal.Status == drcp.Forming {
		return ""
	}
	return strings.Join(s.Portal.Problems, "; ")
}

func partnerDisagreement(s *State) string {
	for _, p := range s.Ports {
		if p.Disagreement != "" {
			return p.Disagreement
		}
	}
	return ""
}

func (r *reconciler) report(err error) {
	if err != nil {
		r.log.Write(logging.Aggregates, slog.LevelWarn, "cannot keep up an aggregate", logging.Because(err))
	}
}
