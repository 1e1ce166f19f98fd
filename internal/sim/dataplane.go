package sim

import (
	"cmp"
	"encoding/binary"
	"slices"
	"time"

	"github.com/coppice-net/coppice/dataplane"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
)

// PacketSize is what each data packet counts for.
const PacketSize = 1000

// A dataPacket is one numbered packet of a stream.
type dataPacket struct {
	channel inet.Channel
	number  int
	ttl     uint8
}

func (d dataPacket) marshal() []byte {
	return inet.Datagram{
		Src: d.channel.Source, Dst: d.channel.Group, Protocol: inet.UDP, TTL: d.ttl, Payload: binary.BigEndian.AppendUint32(nil, uint32(d.number)),
	}.Marshal()
}

func parseData(b []byte) dataPacket {
	d, _ := inet.Parse(b)
	return dataPacket{channel: inet.Channel{Source: d.Src, Group: d.Dst}, number: int(binary.BigEndian.Uint32(d.Payload)), ttl: d.TTL}
}

// A Dataplane is a model of the eBPF programs and their slow path. Like them, it
// forwards by its entries alone.
type Dataplane struct {
	Entries map[inet.Channel]*forwarding.Entry

	send      func(out string, packet dataPacket)
	discovery forwarding.Discovery
	ssm       inet.Ranges
	packets   map[inet.Channel]uint64
	merges    map[inet.Channel]*merge
	heard     map[string]uint64
	rates     map[inet.Channel]*rate
	streams   map[inet.Channel]*redundantStream // by either leg
	window    func() time.Duration

	boundaries boundaries
	translator translator

	now            func() engine.Instant
	patience       map[string]forwarding.Patience
	standbys       map[inet.Channel]map[string]*standby
	standbyReports []standbyReport

	sightings      map[packetID]sighting
	sightingsSwept engine.Instant
	looped         bool // the latest packet
}

func newDataplane(f inet.Family, now func() engine.Instant, window func() time.Duration, send func(out string, packet dataPacket)) *Dataplane {
	return &Dataplane{
		Entries:   map[inet.Channel]*forwarding.Entry{},
		send:      send,
		ssm:       inet.SSMRanges(f),
		packets:   map[inet.Channel]uint64{},
		merges:    map[inet.Channel]*merge{},
		heard:     map[string]uint64{},
		now:       now,
		window:    window,
		rates:     map[inet.Channel]*rate{},
		streams:   map[inet.Channel]*redundantStream{},
		patience:  map[string]forwarding.Patience{},
		standbys:  map[inet.Channel]map[string]*standby{},
		sightings: map[packetID]sighting{},

		boundaries: boundaries{},
	}
}

// Apply implements [dataplane.Backend]. The model has no queues and no local sockets.
func (d *Dataplane) Apply(u dataplane.Update) error {
	if u.Discovery != nil {
		d.discovery = *u.Discovery
	}
	for _, c := range u.Patience {
		d.patience[c.Key] = *cmp.Or(c.State, new(forwarding.Patience))
	}
	d.boundaries.apply(u.Boundaries)
	d.setStreams(u.Streams)
	record(d.Entries, u.Entries)
	for _, c := range u.Entries {
		d.setStandbys(c.Key, c.State)
		if c.State == nil {
			delete(d.packets, c.Key)
			delete(d.rates, c.Key)
		}
		if c.State == nil || !hasSecondPath(c.State) {
			delete(d.merges, c.Key)
		}
	}
	return nil
}

// Traffic implements [dataplane.Backend].
func (d *Dataplane) Traffic(c inet.Channel) inet.Traffic {
	return inet.Traffic{Packets: d.packets[c], Octets: d.packets[c] * PacketSize}
}

func hasSecondPath(e *forwarding.Entry) bool { return e.Second != forwarding.SecondPath{} }

// receive handles a packet from a link. It calls report if the control plane is to hear
// of the packet, and that may change the entries.
func (d *Dataplane) receive(in string, packet dataPacket, report func()) {
	d.heard[in]++
	d.looped = false
	if !d.boundaries.letIn(in, packet) && !d.isAnotherRouters(in, packet) {
		return
	}
	if _, entry := d.lookup(packet.channel); entry != nil {
		if in != entry.Incoming && in != entry.Second.Interface && d.seeCopy(in, packet) {
			return
		}
		reported := reports(entry, in)
		d.forward(in, packet)
		if reported {
			report()
		}
		return
	}
	group := d.Entries[inet.AnySource(packet.channel.Group)]
	switch {
	case group != nil && group.Sources == forwarding.ForwardAndReportSources && group.Incoming == in:
		d.replicate(group, in, packet)
		report()
	case group != nil || d.discovers(packet.channel):
		report()
		d.forward(in, packet)
	}
}

func (d *Dataplane) discovers(c inet.Channel) bool {
	return d.discovery == forwarding.AllSources || d.discovery == forwarding.OutsideSSM && !d.ssm.Contains(c.Group)
}

// reports tells whether an entry has the control plane hear of a packet on an interface.
func reports(e *forwarding.Entry, in string) bool {
	switch {
	case in == e.Second.Interface:
		return e.Second.Accept && (e.Second.Report || e.Report)
	case in == e.Incoming, takesTranslated(e, in), slices.Contains(e.Accepted, in):
		return e.Report || e.Register
	default: // another router forwards on an outgoing interface too
		return e.Sources != forwarding.ForwardSources && slices.Contains(e.Outgoing, in)
	}
}

// lookup returns the entry that forwards a channel, if any, and its key.
func (d *Dataplane) lookup(c inet.Channel) (inet.Channel, *forwarding.Entry) {
	if entry := d.Entries[c]; entry != nil {
		return c, entry
	}
	key := inet.AnySource(c.Group)
	if group := d.Entries[key]; group != nil && group.Sources == forwarding.ForwardSources {
		return key, group
	}
	return c, nil
}

func (d *Dataplane) forward(in string, packet dataPacket) {
	key, entry := d.lookup(packet.channel)
	if entry == nil || !d.admit(entry, in, packet) {
		return
	}
	d.looped = entry.Sources == forwarding.ForwardSources && d.hasLooped(in, packet)
	if d.looped {
		return
	}
	stream := d.streams[key]
	if stream == nil || key != stream.first {
		d.deliver(key, entry, in, packet)
	}
	if stream != nil && d.Entries[stream.first] != nil && stream.isNew(packet) {
		packet.channel = stream.first
		d.deliver(stream.first, d.Entries[stream.first], in, packet)
	}
}

func (d *Dataplane) deliver(key inet.Channel, e *forwarding.Entry, in string, packet dataPacket) {
	d.packets[key]++
	d.countRate(key)
	d.replicate(e, in, packet)
}

func (d *Dataplane) replicate(e *forwarding.Entry, in string, packet dataPacket) {
	if slices.Contains(e.Outgoing, engine.Translator) {
		d.translator.translate("", packet)
	}
	packet.ttl--
	if packet.ttl == 0 {
		return
	}
	fanout := e.Outgoing
	for _, s := range e.Standby {
		if s.State != forwarding.Covering {
			fanout = append(slices.Clip(fanout), s.Interface)
		}
	}
	for _, out := range fanout {
		if out != in && out != engine.Translator && !d.holdsBack(out, packet) && d.boundaries.letOut(out, packet) {
			d.send(out, packet)
		}
	}
}
