// Package logging gives each part of the daemon a log with a level of its own, and
// keeps the network from filling the disk through it.
package logging

import (
	"context"
	"log/slog"
	"sync"
	"time"

	"golang.org/x/time/rate"
)

// A Topic is a part of the daemon.
type Topic uint8

// The topics. What the daemon says of itself, and of each Set, cannot be turned down.
const (
	Daemon Topic = iota
	Membership
	PIM
	Aggregates
	Dataplane
	Management
	topics
)

func (t Topic) String() string {
	return [...]string{"daemon", "membership", "pim", "aggregates", "dataplane", "management"}[t]
}

// Levels holds one for each topic. The zero value is INFO for all.
type Levels [topics]slog.Level

// A Log is safe for concurrent use.
type Log struct {
	// Logger is for the topic Daemon. It has no limit, so the network must not reach it.
	*slog.Logger
	*limits
}

// limits are common to a log and those that [Log.InVRF] makes of it.
type limits struct {
	levels [topics]slog.LevelVar

	mu         sync.Mutex
	allowances map[string]*allowance
}

type allowance struct {
	limiter *rate.Limiter
	skipped int
}

// New returns a log whose handler must accept every level.
func New(h slog.Handler) *Log {
	return &Log{Logger: slog.New(h), limits: &limits{allowances: map[string]*allowance{}}}
}

// InVRF returns a log whose lines name a network instance, unless that is the default one.
func (l *Log) InVRF(name string) *Log {
	if name == "" {
		return l
	}
	return &Log{Logger: l.With(slog.String("vrf", name)), limits: l.limits}
}

// SetLevels takes effect at once.
func (l *Log) SetLevels(levels Levels) {
	for t, level := range levels {
		l.levels[t].Set(level)
	}
}

// Debugging reports whether it is worth building a topic's DEBUG lines.
func (l *Log) Debugging(t Topic) bool { return l.levels[t].Level() <= slog.LevelDebug }

// Write logs a line at a limited rate. The message must be from a fixed set: each has its
// own allowance, so that a common one does not hide a rare one.
func (l *Log) Write(t Topic, level slog.Level, message string, attrs ...slog.Attr) {
	l.write(t, level, level < slog.LevelWarn, message, attrs)
}

// Event is [Log.Write] for lines that each say something new, unlike a repeated warning.
func (l *Log) Event(t Topic, level slog.Level, message string, attrs ...slog.Attr) {
	l.write(t, level, true, message, attrs)
}

func (l *Log) write(t Topic, level slog.Level, event bool, message string, attrs []slog.Attr) {
	if level < l.levels[t].Level() {
		return
	}
	if skipped, allowed := l.allow(message, event); allowed {
		attrs = append(attrs, slog.String("topic", t.String()))
		if skipped > 0 {
			attrs = append(attrs, slog.Int("skipped", skipped))
		}
		l.LogAttrs(context.Background(), level, message, attrs...)
	}
}

func (l *Log) allow(message string, event bool) (skipped int, allowed bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	a := l.allowances[message]
	if a == nil {
		a = &allowance{limiter: rate.NewLimiter(rate.Every(10*time.Second), 5)}
		l.allowances[message] = a
		if event {
			a.limiter = rate.NewLimiter(20, 500)
		}
	}
	if !a.limiter.Allow() {
		a.skipped++
		return 0, false
	}
	skipped = a.skipped
	a.skipped = 0
	return skipped, true
}

// On names an interface.
func On(name string) slog.Attr { return slog.String("interface", name) }

// Because gives a cause.
func Because(err error) slog.Attr { return slog.String("error", err.Error()) }
