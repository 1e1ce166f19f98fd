package bundle

import (
	"errors"
	"slices"
	"time"

	"github.com/coppice-net/coppice/dataplane"
	"github.com/coppice-net/coppice/internal/linux/monotonic"
	"github.com/coppice-net/coppice/protocols/lag"
)

// An Aggregate is one aggregate's part of the maps.
type Aggregate struct {
	maps  *bpfMaps
	users map[bpfKey]int // the dataplane's
	taken *bool          // its place in the dataplane's list

	gateway string
	// The two ends of its segmenter.
	entrance, exit string

	number     uint32
	lease      bpfLease
	entries    map[bpfKey]bpfEntry
	incomplete bool // some of the entries could not be put
}

// Add returns an aggregate with empty tables, given the name of its far end. There must
// be fewer than [MaxAggregates].
func (d *Dataplane) Add(gateway string) *Aggregate {
	number := slices.Index(d.taken[:], false)
	d.taken[number] = true
	return &Aggregate{maps: &d.objects.bpfMaps, users: d.users, taken: &d.taken[number], gateway: gateway, number: uint32(number)}
}

// SetSegmenter names the two ends of a veth pair, which the next [Aggregate.Write] uses if
// both exist. The entrance must have no offloads, and the exit needs [Dataplane.AttachGateway].
//
// A network card cannot finish the checksum of an encapsulated frame or split it, since it
// cannot parse it. So frames pass through the segmenter, where the kernel does both, before
// they are encapsulated. Without one, an IPP that encapsulates must have its offloads off.
func (a *Aggregate) SetSegmenter(entrance, exit string) {
	a.entrance = entrance
	a.exit = exit
}

// Remove takes the aggregate out of the maps.
func (a *Aggregate) Remove() error {
	*a.taken = false
	err := a.Write(&lag.Tables{}, nil)
	return errors.Join(err, a.maps.Drops.Put(a.number, bpfDrops{}))
}

// Renew lets the aggregate forward until the lease has passed, from now.
func (a *Aggregate) Renew(lease time.Duration) error {
	a.lease.Until = monotonic.FromNow(lease)
	return a.maps.Leases.Put(a.number, &a.lease)
}

// Write installs new tables, or the same ones for interfaces that have changed.
func (a *Aggregate) Write(t *lag.Tables, links map[string]dataplane.Link) error {
	value := &bpfAggregate{
		Number:           a.number,
		Gateway:          uint32(links[a.gateway].Index),
		DiscardWrong:     t.DiscardWrong,
		GatewayAlgorithm: uint8(t.GatewayAlgorithm),
		PortAlgorithm:    uint8(t.PortAlgorithm),
	}
	for id := range lag.Conversations {
		value.Gateways[id] = uint8(t.Gateways[id])
		value.Ports[id] = uint8(t.Ports[id])
	}
	entries := entrySet{aggregate: uint16(a.number), all: map[bpfKey]bpfEntry{}}
	entries.addLink(value.Gateway, bpfRoleGATEWAY, 0)
	if exit := links[a.exit].Index; exit != 0 {
		value.Segmenter = uint32(links[a.entrance].Index)
		entries.addLink(uint32(exit), bpfRoleSEGMENTER, 0)
	}
	for place, m := range t.Members {
		value.Members[place] = uint32(links[m.Interface].Index)
		value.Collecting[place] = m.Collecting
		entries.addLink(value.Members[place], bpfRoleMEMBER, place)
	}
	for place, ipl := range t.IPLs {
		l := links[ipl.Interface]
		to := &value.Ipls[place]
		to.Ifindex = uint32(l.Index)
		to.Id = ipl.ID
		to.Method = uint8(ipl.Method)
		to.Use = uint8(ipl.Use)
		copy(to.Addresses[:], slices.Concat(ipl.Neighbor[:], l.MAC[:]))
		entries.addIPL(to.Ifindex, place, ipl.Sharing)
	}
	entries.addServices(t.Services)
	err := a.swapIn(value)
	return errors.Join(err, a.replaceEntries(entries.all))
}

// swapIn writes the aggregate's spare place in the map and then points the lease at it,
// so that no frame meets half of a change.
func (a *Aggregate) swapIn(value *bpfAggregate) error {
	value.Index = 2 * a.number
	if !a.lease.Side {
		value.Index++
	}
	if err := a.maps.Aggregates.Put(value.Index, value); err != nil {
		return err
	}
	a.lease.Side = !a.lease.Side
	return a.maps.Leases.Put(a.number, &a.lease)
}

func (a *Aggregate) replaceEntries(entries map[bpfKey]bpfEntry) error {
	var failure error
	for key, entry := range entries {
		old, had := a.entries[key]
		if !had {
			a.users[key]++
		}
		if failure == nil && (!had || old != entry || a.incomplete) {
			failure = a.maps.Entries.Put(key, entry)
		}
	}
	for key := range a.entries {
		if _, stays := entries[key]; stays {
			continue
		}
		a.users[key]--
		if a.users[key] == 0 {
			delete(a.users, key)
			_ = a.maps.Entries.Delete(key) // it is missing only if it could not be put
		}
	}
	a.entries = entries
	a.incomplete = failure != nil
	return failure
}

// Drops counts the frames that an aggregate did not pass on, by the reason.
type Drops struct {
	NotCollecting, WrongConversation, NoGateway, NoPort, IPL uint64
}

// Drops may be called from any goroutine, at any time.
func (a *Aggregate) Drops() Drops {
	var d bpfDrops
	_ = a.maps.Drops.Lookup(a.number, &d) // it fails only once the daemon is stopping
	return Drops{
		NotCollecting:     d.Count[bpfDropNOT_COLLECTING],
		WrongConversation: d.Count[bpfDropWRONG_CONVERSATION],
		NoGateway:         d.Count[bpfDropNO_GATEWAY],
		NoPort:            d.Count[bpfDropNO_PORT],
		IPL:               d.Count[bpfDropIPL_FAILED],
	}
}
