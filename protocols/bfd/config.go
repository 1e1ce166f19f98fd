package bfd

import (
	"cmp"
	"net/netip"
	"slices"
	"time"
)

const (
	// MaxSessions bounds the sessions of an engine. Further peers go unmonitored.
	MaxSessions = 4096
	// ListenTime is how long no other program must have spoken for a session before we do.
	ListenTime = 3 * time.Second
	// LingerTime is how long a failed session outlives its client, to see the peer return.
	// On a link with no other peer it stays for good.
	LingerTime = 5 * time.Minute

	// slowTx is the least interval of a session that is not up (RFC 5880 §6.8.3).
	slowTx = time.Second
	// counterPeriod is how often a session whose counters alone have changed is reported.
	counterPeriod = time.Second
)

// Timers are what one end asks of a session. All must be above zero.
type Timers struct {
	DesiredMinTx  time.Duration `json:"desired-min-tx"`
	RequiredMinRx time.Duration `json:"required-min-rx"`
	DetectMult    uint8         `json:"detect-mult"`
}

// DefaultTimers detect a failure in 900 ms.
func DefaultTimers() Timers {
	return Timers{DesiredMinTx: 300 * time.Millisecond, RequiredMinRx: 300 * time.Millisecond, DetectMult: 3}
}

// A Link asks for sessions with some neighbours on one interface, in one family.
type Link struct {
	Local  netip.Addr
	Timers Timers
	Peers  []netip.Addr // sorted
}

// A Key names a session.
type Key struct {
	Interface string     `json:"interface"`
	Peer      netip.Addr `json:"peer"`
}

// Compare orders keys by interface, then peer.
func (k Key) Compare(l Key) int {
	return cmp.Or(cmp.Compare(k.Interface, l.Interface), k.Peer.Compare(l.Peer))
}

// Equal reports whether two links, which may be nil, ask for the same.
func (l *Link) Equal(m *Link) bool {
	if l == nil || m == nil {
		return l == m
	}
	return l.Local == m.Local && l.Timers == m.Timers && slices.Equal(l.Peers, m.Peers)
}
