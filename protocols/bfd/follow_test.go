package bfd_test

import (
	"testing"
	"time"

	"github.com/coppice-net/coppice/protocols/bfd"
	"github.com/coppice-net/coppice/protocols/bfd/wire"
	"github.com/coppice-net/coppice/protocols/engine"
)

// following returns a program that has started beside a leader whose session was up.
func following(t *testing.T) (l *link, us, leader, them *program) {
	t.Helper()
	l, leader, them = up(t, fast, fast)
	leader.blind = true
	us = l.start(here, bfd.DefaultTimers())
	l.run(time.Minute)
	us.is(bfd.Following, wire.Up, engine.Alive)
	return l, us, leader, them
}

func TestAnotherProgramsSessionIsFollowedInSilence(t *testing.T) {
	l, us, _, them := following(t)
	them.hasFailed(0)
	them.stopped = true
	l.run(150 * ms) // the leader's time, not our own
	us.is(bfd.Following, wire.Down, engine.Dead)

	them.stopped = false
	l.run(time.Minute)
	us.is(bfd.Following, wire.Up, engine.Alive)
	us.hasFailed(1)
	us.want(fast)
	l.run(time.Minute)
	if len(us.sent) > 0 {
		t.Errorf("we sent %+v", us.sent)
	}
}

func TestSessionIsTakenUpWhenItsLeaderShutsItDown(t *testing.T) {
	l, us, leader, them := following(t)
	leader.want(fast)
	l.run(time.Minute)
	us.is(bfd.Speaking, wire.Up, engine.Alive)
	us.hasFailed(0)
	them.hasFailed(0)
}

func TestSessionIsLeftToAProgramThatStartsLater(t *testing.T) {
	l, us, them := up(t, fast, fast)
	leader := l.start(here, fast)
	leader.blind = true
	leader.hear(wire.Packet{State: wire.AdminDown, DetectMult: 3, MyDiscriminator: 9, RequiredMinRx: ms}) // which makes it speak at once

	l.run(time.Minute)
	leader.is(bfd.Speaking, wire.Up, engine.Alive)
	us.is(bfd.Following, wire.Up, engine.Alive)
	us.hasFailed(0)
	them.hasFailed(0)
	if last := us.sent[len(us.sent)-1]; last.State != wire.AdminDown {
		t.Errorf("our last packet was %+v", last)
	}
}
