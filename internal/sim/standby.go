package sim

import (
	"time"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
)

// This file is a model of dataplane/forward/bpf/standby.h, and has its names.

const reportPeriod = 250 * time.Millisecond

type standby struct {
	told, state forwarding.StandbyState
	event       forwarding.StandbyEvent

	lead, turns                      int
	lastPacket, lastCopy, earlySince engine.Instant
	missing, overlapping             bool
	missingSince, overlapSince       engine.Instant
	firstCopy, lastSent              int
	nextReport                       engine.Instant
}

// A standbyReport waits for the control plane.
type standbyReport struct {
	link    string
	channel inet.Channel
	event   forwarding.StandbyEvent
}

func (d *Dataplane) setStandbys(c inet.Channel, e *forwarding.Entry) {
	old := d.standbys[c]
	delete(d.standbys, c)
	if e == nil || len(e.Standby) == 0 {
		return
	}
	d.standbys[c] = map[string]*standby{}
	for _, wanted := range e.Standby {
		s := old[wanted.Interface]
		if s == nil || wanted.State != s.told && wanted.State != s.state {
			s = &standby{state: wanted.State}
		}
		s.told = wanted.State
		d.standbys[c][wanted.Interface] = s
	}
}

func (d *Dataplane) holdsBack(out string, packet dataPacket) bool {
	s := d.standbys[packet.channel][out]
	if s == nil {
		return false
	}
	if s.state != forwarding.Covering {
		s.countPacket(d.now(), d.patience[out])
	} else if s.overlapping && packet.number == s.firstCopy {
		s.stopCovering()
	}
	if !s.overlapping {
		s.lastSent = packet.number
	}
	d.reportIfDue(s, out, packet.channel)
	return s.state != forwarding.Covering
}

// seeCopy reports whether the link has a standby.
func (d *Dataplane) seeCopy(in string, packet dataPacket) bool {
	s := d.standbys[packet.channel][in]
	if s == nil {
		return false
	}
	switch {
	case s.state != forwarding.Covering:
		s.countCopy(d.now(), d.patience[in].Silence)
	case packet.number == s.lastSent:
		s.stopCovering()
	case !s.overlapping:
		s.overlapping, s.overlapSince, s.firstCopy = true, d.now(), packet.number
	case d.now().Sub(s.overlapSince) > forwarding.MaxOverlap:
		s.stopCovering()
	}
	d.reportIfDue(s, in, packet.channel)
	return true
}

func (d *Dataplane) reportIfDue(s *standby, link string, c inet.Channel) {
	if s.state != s.told && d.now() >= s.nextReport {
		s.nextReport = d.now().Add(reportPeriod)
		d.standbyReports = append(d.standbyReports, standbyReport{link, c, s.event})
	}
}

func (s *standby) countPacket(now engine.Instant, patience forwarding.Patience) {
	silence := patience.Silence
	if s.lead < 0 && now.Sub(s.lastCopy) > silence {
		s.lead = 0
	}
	s.lead++
	s.lastPacket, s.earlySince = now, now
	if s.lead <= 0 {
		return
	}
	if !s.missing {
		s.missing, s.missingSince, s.turns = true, now, 0
	}
	if s.state == forwarding.Unproven {
		silence = max(silence, forwarding.UnprovenSilence)
	}
	switch {
	case s.state == forwarding.Wary, now.Sub(s.missingSince) <= silence:
	case s.turns < int(patience.Rank):
		s.turns++
		s.missingSince = now.Add(-silence / 2)
	default:
		s.startCovering()
	}
}

func (s *standby) countCopy(now engine.Instant, silence time.Duration) {
	if s.lead > 0 && now.Sub(s.lastPacket) > silence || s.lead < 0 && now.Sub(s.earlySince) > silence {
		s.lead = 0
	}
	if s.lead >= 0 {
		s.earlySince = now
	}
	s.lead--
	s.lastCopy = now
	s.missing = false
	s.event = forwarding.CopiesSeen
	s.state = forwarding.Armed
}

func (s *standby) startCovering() {
	s.event = forwarding.CopiesNeverCame
	if s.state == forwarding.Armed {
		s.event = forwarding.CopiesStopped
	}
	s.state = forwarding.Covering
	s.overlapping = false
	s.nextReport = 0
}

func (s *standby) stopCovering() {
	s.event = forwarding.CopiesSeen
	s.state = forwarding.Armed
	s.lead = 0
	s.missing = false
	s.nextReport = 0
}
