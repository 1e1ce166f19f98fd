package sim

import (
	"net/netip"
	"slices"
	"time"

	"github.com/coppice-net/coppice/internal/shared/addrset"
	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

// Period is a new network's time between the packets of a stream.
const Period = 50 * time.Millisecond

// A Filter is a standard host's record for a group. The zero Filter wants nothing.
type Filter struct {
	Exclude bool
	Sources []netip.Addr
}

// Wants reports whether the filter lets a source through.
func (f Filter) Wants(source netip.Addr) bool { return slices.Contains(f.Sources, source) != f.Exclude }

func (f Filter) empty() bool { return !f.Exclude && len(f.Sources) == 0 }

// A Host is a standard host with one link. The links lose nothing, so it does
// not repeat its reports.
type Host struct {
	node

	Version wire.Version
	Filters map[netip.Addr]Filter

	dual    *dual
	tracing *TraceClient
	streams map[netip.Addr]*timer.Timer
	starts  map[netip.Addr]int     // the number of each stream's first packet
	got     map[inet.Channel][]int // the packets' numbers
	asked   map[netip.Addr]int     // the period in which each group's filter last changed
}

// Host adds a host.
func (n *Network) Host(name string) *Host {
	h := &Host{
		node: n.newNode(name), Version: wire.V3,
		Filters: map[netip.Addr]Filter{}, streams: map[netip.Addr]*timer.Timer{}, got: map[inet.Channel][]int{},
		starts: map[netip.Addr]int{}, asked: map[netip.Addr]int{},
	}
	n.hosts = append(n.hosts, h)
	return h
}

// Addr returns the source of the host's streams.
func (h *Host) Addr() netip.Addr { return h.ports[0].addr }

// Send starts a stream. A packet's number is that of its period.
func (h *Host) Send(group netip.Addr) {
	timer := &timer.Timer{}
	var send func()
	send = func() {
		const ttl = 32
		h.ports[0].sendData(dataPacket{channel: inet.Channel{Source: h.Addr(), Group: group}, number: h.period(), ttl: ttl})
		h.clock.Start(timer, h.Period, send)
	}
	h.streams[group] = timer
	h.starts[group] = h.period()
	send()
}

func (n *Network) period() int { return int(n.Now().Sub(0) / n.Period) }

// StopSending ends a stream.
func (h *Host) StopSending(group netip.Addr) {
	h.clock.Stop(h.streams[group])
	delete(h.streams, group)
}

// Report sends any records at all.
func (h *Host) Report(records ...wire.Record) { h.send(wire.Report{Records: records}) }

func (h *Host) send(m wire.Message) { h.ports[0].sendControl(wire.Encode(h.ports[0].controlAddr, m)) }

func (h *Host) setFilter(group netip.Addr, next Filter) {
	h.Filters[group] = next
	h.asked[group] = h.period()
	if next.empty() {
		delete(h.Filters, group)
	}
	for c := range h.got {
		if c.Group == group && !next.Wants(c.Source) {
			delete(h.got, c)
		}
	}
}

// Listen replaces the filter for a group, and reports the change (RFC 9776 §5.1).
func (h *Host) Listen(group netip.Addr, next Filter) {
	if h.dual != nil {
		records := engine.Records{Include: next.Sources, Hints: h.Socket(1, group).Hints}
		if next.Exclude {
			records = engine.Records{Exclude: next.Sources, HasExclude: true, Hints: records.Hints}
		}
		h.SetSocket(1, group, records)
		return
	}
	old := h.Filters[group]
	h.setFilter(group, next)
	switch {
	case h.Version < wire.V3 && !next.empty():
		h.send(wire.OldReport{Version: h.Version, Group: group})
	case h.Version == wire.V2 && !old.empty():
		h.send(wire.Leave{Group: group})
	case h.Version < wire.V3:
	case next.Exclude && !old.Exclude:
		h.Report(wire.Record{Type: wire.ToExclude, Group: group, Sources: next.Sources})
	case old.Exclude && !next.Exclude:
		h.Report(wire.Record{Type: wire.ToInclude, Group: group, Sources: next.Sources})
	default:
		named := slices.Concat(old.Sources, next.Sources)
		allow := keep(named, func(s netip.Addr) bool { return next.Wants(s) && !old.Wants(s) })
		block := keep(named, func(s netip.Addr) bool { return old.Wants(s) && !next.Wants(s) })
		h.reportSources(wire.Allow, group, allow)
		h.reportSources(wire.Block, group, block)
	}
}

func keep(addrs []netip.Addr, wanted func(netip.Addr) bool) []netip.Addr {
	return slices.DeleteFunc(slices.Clone(addrs), func(a netip.Addr) bool { return !wanted(a) })
}

func (h *Host) reportSources(kind wire.RecordType, group netip.Addr, sources []netip.Addr) {
	const fit = 50
	for some := range slices.Chunk(sources, fit) {
		h.Report(wire.Record{Type: kind, Group: group, Sources: some})
	}
}

func (h *Host) control(p *port, d inet.Datagram) {
	if h.dual != nil {
		if wire.Carries(d) {
			h.dual.engine.Receive(h.Now(), p.link.Name, d)
			h.flush()
		}
		return
	}
	m, _ := wire.Decode(d)
	q, ok := m.(wire.Query)
	if !ok {
		return
	}
	h.after(time.Duration(h.rand.Int64N(int64(q.MaxResponse))), func() {
		for _, group := range addrset.Keys(h.Filters) {
			if q.Group == group || q.Group.IsUnspecified() {
				h.answer(group, q.Sources)
			}
		}
	})
}

// answer follows RFC 9776 §5.2.
func (h *Host) answer(group netip.Addr, asked []netip.Addr) {
	switch f := h.Filters[group]; {
	case h.Version < wire.V3:
		h.send(wire.OldReport{Version: h.Version, Group: group})
	case len(asked) > 0:
		h.reportSources(wire.IsInclude, group, keep(asked, f.Wants))
	case f.Exclude:
		h.Report(wire.Record{Type: wire.IsExclude, Group: group, Sources: f.Sources})
	default:
		h.reportSources(wire.IsInclude, group, f.Sources)
	}
}

func (h *Host) data(_ *port, packet dataPacket) {
	if h.Filters[packet.channel.Group].Wants(packet.channel.Source) {
		h.got[packet.channel] = append(h.got[packet.channel], packet.number)
	}
}

// A Tally is what a host got of a channel, from its first packet on.
type Tally struct {
	Received, Lost, Duplicated int
	Missed                     int           // packets sent before that one
	Dark                       time.Duration // the longest run of lost packets
	Waited                     time.Duration // for that first packet, since the host asked
}

// Tally counts a stream that is still being sent. Its last few packets may be
// on their way, and are not lost yet.
func (h *Host) Tally(c inet.Channel) Tally {
	numbers := slices.Compact(slices.Sorted(slices.Values(h.got[c])))
	if len(numbers) == 0 {
		return Tally{}
	}
	onTheirWay := max(8, int(20*time.Millisecond/h.Period))
	last := max(numbers[len(numbers)-1], h.period()-onTheirWay)
	source := h.hosts[slices.IndexFunc(h.hosts, func(s *Host) bool { return s.Addr() == c.Source })]
	longest := last - numbers[len(numbers)-1]
	for n := range numbers[1:] {
		longest = max(longest, numbers[n+1]-numbers[n]-1)
	}
	return Tally{
		Received:   len(numbers),
		Lost:       last - numbers[0] + 1 - len(numbers),
		Duplicated: len(h.got[c]) - len(numbers),
		Missed:     numbers[0] - source.starts[c.Group],
		Dark:       time.Duration(longest) * h.Period,
		Waited:     time.Duration(numbers[0]-h.asked[c.Group]) * h.Period,
	}
}

// Wanted returns the channels that are being sent and that the host wants.
func (h *Host) Wanted() (channels []inet.Channel) {
	for _, source := range h.hosts {
		for _, group := range addrset.Keys(source.streams) {
			if source != h && h.Filters[group].Wants(source.Addr()) {
				channels = append(channels, inet.Channel{Source: source.Addr(), Group: group})
			}
		}
	}
	return channels
}

// Reset starts every count and record afresh.
func (n *Network) Reset() {
	for _, h := range n.hosts {
		clear(h.got)
	}
	for _, l := range n.links {
		clear(l.Copies)
		l.Messages = nil
	}
}
