package relay

import (
	"cmp"
	"maps"
	"slices"
	"time"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/lacp"
	"github.com/coppice-net/coppice/protocols/lag"
)

// The members of an active-backup aggregate lead to switches that do not know that they are
// bundled. Each switch floods to its own member, and learns our addresses from what we send.
// So one member carries every frame, both ways, and each change of member is announced.

// ActiveBackup holds the settings of an aggregate that uses one member at a time.
type ActiveBackup struct {
	// Preferred takes over from a member that works once it has had carrier for RevertDelay.
	// Without one, the active member stays until it fails.
	Preferred   string
	RevertDelay time.Duration
}

// ActiveBackupState is such an aggregate, for telemetry.
type ActiveBackupState struct {
	Active    string         // empty if no member has carrier
	Since     engine.Instant // when Active last changed
	RevertsAt engine.Instant // Never unless the preferred member is waiting
	// Failovers are from a member that has failed or gone, and Reverts from one that works.
	Failovers, Reverts uint64
}

// IsBackup reports whether a port has carrier and is kept idle, since another is the active
// one. Its own state, which is that of a static aggregate's port, does not show this.
func (s *State) IsBackup(p lacp.PortState) bool {
	return s.ActiveBackup != nil && p.Name != s.ActiveBackup.Active && p.Receive != lacp.PortDisabled
}

// quietTime is how long no member collects after a change of member. A flooded frame reaches
// the two switches at slightly different times, and would otherwise be taken from both.
const quietTime = 2 * time.Millisecond

// announcementPauses lie between the announcements of one change. The first may be lost, or
// come before the aggregate has carrier or the switch forwards.
var announcementPauses = [...]time.Duration{100 * time.Millisecond, 900 * time.Millisecond, 2 * time.Second}

// A selector chooses the active member.
type selector struct {
	ActiveBackupState

	config  ActiveBackup
	upSince map[string]engine.Instant // of the members that have carrier

	// These two are Never while there is nothing to wait for.
	quietUntil, announceAt engine.Instant
	pausesLeft             []time.Duration
}

// configureBackup follows a change of settings. A new selector goes on with the last daemon's
// member. It announces that too, since the last daemon may have died during a change.
func (e *Engine) configureBackup(now engine.Instant) {
	if e.config.ActiveBackup == nil {
		e.backup = nil
		return
	}
	if e.backup == nil {
		e.backup = &selector{
			ActiveBackupState: ActiveBackupState{Active: e.memo.Active, Since: now, RevertsAt: engine.Never},
			quietUntil:        engine.Never,
		}
		e.backup.startAnnouncing(now)
	}
	e.backup.config = *e.config.ActiveBackup
}

func (s *selector) setCarriers(now engine.Instant, members map[string]lacp.Member, links func(name string) Link) {
	old := s.upSince
	s.upSince = map[string]engine.Instant{}
	for name := range members {
		since, wasUp := old[name]
		if !wasUp {
			since = now
		}
		if links(name).Up {
			s.upSince[name] = since
		}
	}
}

// advance chooses the member, and reports whether an announcement is due.
func (s *selector) advance(now engine.Instant) (announce bool) {
	_, works := s.upSince[s.Active]
	switch {
	case !works:
		s.replace(now)
	case s.Active != s.config.Preferred && s.preferredIsReadyAt() <= now:
		s.Reverts++
		s.activate(now, s.config.Preferred)
	}
	s.RevertsAt = engine.Never
	if s.Active != s.config.Preferred {
		s.RevertsAt = s.preferredIsReadyAt()
	}
	if s.quietUntil <= now {
		s.quietUntil = engine.Never
	}
	if s.announceAt > now {
		return false
	}
	s.announceAt = engine.Never
	if len(s.pausesLeft) > 0 {
		s.announceAt = now.Add(s.pausesLeft[0])
		s.pausesLeft = s.pausesLeft[1:]
	}
	return s.Active != ""
}

func (s *selector) preferredIsReadyAt() engine.Instant {
	since, up := s.upSince[s.config.Preferred]
	if !up {
		return engine.Never
	}
	return since.Add(s.config.RevertDelay)
}

// replace follows the loss of the active member, or finds the first.
func (s *selector) replace(now engine.Instant) {
	next := s.bestMember(now)
	if next == s.Active {
		return
	}
	if s.Active != "" && next != "" {
		s.Failovers++
	}
	s.activate(now, next)
}

// bestMember returns the preferred member if its delay has passed. Otherwise it returns the one
// that has had carrier for longest, whose switch is the likeliest to forward, if there is any.
func (s *selector) bestMember(now engine.Instant) string {
	if len(s.upSince) == 0 {
		return ""
	}
	oldest := slices.MinFunc(slices.Collect(maps.Keys(s.upSince)), func(a, b string) int {
		return cmp.Or(cmp.Compare(s.upSince[a], s.upSince[b]), cmp.Compare(a, b))
	})
	since, up := s.upSince[s.config.Preferred]
	if s.preferredIsReadyAt() <= now || up && since == s.upSince[oldest] {
		return s.config.Preferred
	}
	return oldest
}

func (s *selector) activate(now engine.Instant, member string) {
	if s.Active != "" {
		s.quietUntil = now.Add(quietTime)
	}
	s.Active = member
	s.Since = now
	s.startAnnouncing(now)
}

func (s *selector) startAnnouncing(now engine.Instant) {
	s.announceAt = now
	s.pausesLeft = announcementPauses[:]
}

func (s *selector) deadline() engine.Instant { return min(s.RevertsAt, s.quietUntil, s.announceAt) }

// narrow takes the backups out of a static aggregate's plan.
func (s *selector) narrow(plan *lacp.Plan) {
	for slot := range plan.Members {
		m := &plan.Members[slot]
		m.Collecting = m.Collecting && m.Interface == s.Active && s.quietUntil == engine.Never
	}
	maps.DeleteFunc(plan.Links, func(_ uint16, direction lag.Direction) bool {
		return plan.Members[direction-lag.FirstMember].Interface != s.Active
	})
}
