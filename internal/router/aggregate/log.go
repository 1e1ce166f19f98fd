package aggregate

import (
	"log/slog"
	"slices"
	"strings"

	"github.com/coppice-net/coppice/internal/shared/logging"
	"github.com/coppice-net/coppice/protocols/drcp"
	"github.com/coppice-net/coppice/protocols/lacp"
)

var muxNames = [...]string{lacp.Detached: "detached", lacp.Waiting: "waiting", lacp.Attached: "attached", lacp.Collecting: "collecting", lacp.Distributing: "distributing"}

func (k *keeper) logChanges(name string, old, s *State) {
	write := func(level slog.Level, message string, attrs ...slog.Attr) {
		k.Log.Write(logging.Aggregates, level, message, append([]slog.Attr{logging.On(name)}, attrs...)...)
	}
	for message, describe := range troubles {
		if text := describe(s); text != "" && text != describe(old) {
			write(slog.LevelWarn, message, slog.String("why", text))
		}
	}
	for _, p := range s.Ports {
		if !slices.ContainsFunc(old.Ports, func(was lacp.PortState) bool { return was.Name == p.Name && was.Mux == p.Mux }) {
			write(slog.LevelDebug, "a member has changed", slog.String("member", p.Name), slog.String("state", muxNames[p.Mux]))
		}
	}
	if s.Up != old.Up {
		write(slog.LevelInfo, "an aggregate's carrier has changed", slog.Bool("up", s.Up))
	}
}

// troubles are logged when they change. Each has its own allowance in the log.
var troubles = map[string]func(*State) string{
	"a neighbour in the portal has other settings": func(s *State) string { return problems(s, true) },
	"the portal is not whole":                      func(s *State) string { return problems(s, false) },
	"the partner gives frames to other links than we do": func(s *State) string {
		if at := slices.IndexFunc(s.Ports, func(p lacp.PortState) bool { return p.Disagreement != "" }); at >= 0 {
			return s.Ports[at].Disagreement
		}
		return ""
	},
}

func problems(s *State, mismatched bool) string {
	p := s.Portal
	if p == nil || slices.ContainsFunc(p.IPPs, func(i drcp.IPPState) bool { return i.Receive == drcp.Mismatched }) != mismatched || !mismatched && p.Status == drcp.Forming {
		return ""
	}
	return strings.Join(p.Problems, "; ")
}

func (k *keeper) report(err error) {
	if err != nil {
		k.Log.Write(logging.Aggregates, slog.LevelWarn, "cannot keep up an aggregate", logging.Because(err))
	}
}
