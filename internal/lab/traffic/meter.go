package traffic

import (
	"maps"
	"net/netip"
	"slices"
	"sync"
	"time"

	"github.com/coppice-net/coppice/internal/health/meter"
	"github.com/coppice-net/coppice/protocols/forwarding"
)

// MarkedSize is the smallest payload that a [Meter] can tell is numbered.
const MarkedSize = len(meter.TestMark) + MinSize

// maxSenders bounds a meter's memory. Any more are counted as one.
const maxSenders = 1024

// A Meter counts what arrives from senders that it knows nothing about. It is safe
// for concurrent use.
type Meter struct {
	Probe forwarding.Probe

	mu      sync.Mutex
	began   time.Time
	senders map[netip.AddrPort]*flow
}

// A Reading is what has come from one sender. Loss counts from its first packet
// to its latest. A packet that arrives late is no longer counted as lost.
type Reading struct {
	From       netip.AddrPort `json:"from,omitzero"`
	Received   uint64         `json:"received"`
	Octets     uint64         `json:"octets"`
	Numbered   bool           `json:"numbered"` // if not, Lost and Duplicated are unknown
	Lost       uint64         `json:"lost"`
	Duplicated uint64         `json:"duplicated"`
	Health     meter.Figures  `json:"health"`
}

type flow struct {
	meter            meter.Meter
	received, octets uint64
}

// Count takes note of a datagram that has just come.
func (m *Meter) Count(from netip.AddrPort, payload []byte) {
	now := time.Now()
	m.mu.Lock()
	defer m.mu.Unlock()
	if m.senders == nil {
		m.senders = map[netip.AddrPort]*flow{}
		m.began = now
	}
	probe := m.Probe
	if m.senders[from] == nil && len(m.senders) >= maxSenders {
		from, probe = netip.AddrPort{}, forwarding.Probe{Kind: forwarding.OtherKind}
	}
	if m.senders[from] == nil {
		m.senders[from] = &flow{meter: meter.Meter{Probe: probe}}
	}
	f := m.senders[from]
	repeat := f.meter.Count(now.Sub(m.began), payload)
	if !repeat {
		f.received++
		f.octets += uint64(len(payload))
	}
}

// Readings returns the counts so far, by sender.
func (m *Meter) Readings() []Reading {
	m.mu.Lock()
	defer m.mu.Unlock()
	readings := []Reading{}
	for _, from := range slices.SortedFunc(maps.Keys(m.senders), netip.AddrPort.Compare) {
		f := m.senders[from]
		health := f.meter.Health()
		readings = append(readings, Reading{
			From: from, Received: f.received, Octets: f.octets,
			Numbered: health.Kind.IsNumbered(), Lost: health.Lost(), Duplicated: health.Repeated, Health: meter.FiguresOf(health),
		})
	}
	return readings
}
