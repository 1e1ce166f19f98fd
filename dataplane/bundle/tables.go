package bundle

import (
	"errors"
	"slices"
	"time"

	"github.com/coppice-net/coppice/internal/linux/monotonic"
	"github.com/coppice-net/coppice/internal/linux/rtnl"
	"github.com/coppice-net/coppice/protocols/lag"
)

// An Aggregate is one aggregate's part of the maps.
type Aggregate struct {
	*Dataplane

	name    string
	number  uint32
	lease   bpfLease
	entries map[bpfKey]bpfEntry
}

// Add returns an aggregate with empty tables. There must be fewer than [MaxAggregates].
func (d *Dataplane) Add(name string) *Aggregate {
	number := slices.Index(d.taken[:], false)
	d.taken[number] = true
	return &Aggregate{Dataplane: d, name: name, number: uint32(number)}
}

// Remove takes the aggregate out of the maps.
func (a *Aggregate) Remove() error {
	a.taken[a.number] = false
	return errors.Join(a.Write(&lag.Tables{}, nil), a.objects.Drops.Put(a.number, bpfDrops{}))
}

// Renew lets the aggregate forward for a while longer.
func (a *Aggregate) Renew(lease time.Duration) error {
	a.lease.Until = monotonic.FromNow(lease)
	return a.objects.Leases.Put(a.number, &a.lease)
}

// Write installs new tables, or the same ones for interfaces that have changed.
func (a *Aggregate) Write(t *lag.Tables, links map[string]rtnl.Link) error {
	value := &bpfAggregate{
		Number: a.number, Gateway: uint32(links[FarEnd(a.name)].Index), DiscardWrong: t.DiscardWrong,
		GatewayAlgorithm: uint8(t.GatewayAlgorithm), PortAlgorithm: uint8(t.PortAlgorithm),
	}
	for id := range lag.Conversations {
		value.Gateways[id], value.Ports[id] = uint8(t.Gateways[id]), uint8(t.Ports[id])
	}
	entries := entries{aggregate: uint16(a.number), all: map[bpfKey]bpfEntry{}}
	entries.link(value.Gateway, bpfRoleGATEWAY, 0)
	for place, m := range t.Members {
		value.Members[place], value.Collecting[place] = uint32(links[m.Interface].Index), m.Collecting
		entries.link(value.Members[place], bpfRoleMEMBER, place)
	}
	for place, ipl := range t.IPLs {
		l, to := links[ipl.Interface], &value.Ipls[place]
		to.Ifindex, to.Id, to.Method, to.Use = uint32(l.Index), ipl.ID, uint8(ipl.Method), uint8(ipl.Use)
		copy(to.Addresses[:], slices.Concat(ipl.Neighbor[:], l.MAC[:]))
		entries.ipl(to.Ifindex, place, ipl.Sharing)
	}
	for service, id := range t.Services {
		entries.all[bpfKey{Kind: bpfKindSERVICE, Owner: a.number, Number: service}] = bpfEntry{Number: id}
	}
	return errors.Join(a.enforce(value), a.replace(entries.all))
}

// enforce fills the side that is not in force, and then changes sides.
func (a *Aggregate) enforce(value *bpfAggregate) error {
	value.Index = 2 * a.number
	if !a.lease.Side {
		value.Index++
	}
	if err := a.objects.Aggregates.Put(value.Index, value); err != nil {
		return err
	}
	a.lease.Side = !a.lease.Side
	return a.objects.Leases.Put(a.number, &a.lease)
}

func (a *Aggregate) replace(entries map[bpfKey]bpfEntry) error {
	var failure error
	for key, entry := range entries {
		old, had := a.entries[key]
		if !had {
			a.users[key]++
		}
		if failure == nil && (!had || old != entry) {
			failure = a.objects.Entries.Put(key, entry)
		}
	}
	for key := range a.entries {
		if _, stays := entries[key]; stays {
			continue
		}
		a.users[key]--
		if a.users[key] == 0 {
			delete(a.users, key)
			_ = a.objects.Entries.Delete(key) // it is missing only if it could not be put
		}
	}
	a.entries = entries
	return failure
}

type entries struct {
	aggregate uint16
	all       map[bpfKey]bpfEntry
}

// put skips an interface that is missing.
func (e entries) put(kind bpfKind, index, number uint32, entry bpfEntry) {
	if index != 0 {
		e.all[bpfKey{Kind: kind, Owner: index, Number: number}] = entry
	}
}

func (e entries) link(index uint32, role bpfRole, place int) {
	e.put(bpfKindLINK, index, 0, bpfEntry{Aggregate: e.aggregate, Role: role, Place: uint8(place)})
}

func (e entries) ipl(index uint32, place int, s lag.Sharing) {
	if s.Method < lag.ByTag {
		e.link(index, bpfRoleIPP, place)
		return
	}
	e.put(bpfKindLINK, index, 0, bpfEntry{Role: bpfRoleSHARED})
	ours := bpfEntry{Aggregate: e.aggregate, Role: bpfRoleIPP, Place: uint8(place)}
	if s.Method != lag.ByTag {
		e.put([...]bpfKind{lag.ByITag: bpfKindIPL_I_SID, lag.ByBVLAN: bpfKindIPL_B_VID, lag.ByPseudowire: bpfKindIPL_LABEL}[s.Method], index, s.ID, ours)
	}
	for t := range s.EachTag {
		ours.Number = t.First
		e.put(bpfKindIPL_TAG, index, uint32(t.IPL), ours)
		e.all[bpfKey{Kind: bpfKindTAG_OUT, Owner: uint32(e.aggregate), Number: uint32(place*lag.Conversations) + uint32(t.First)}] = bpfEntry{Number: t.IPL}
		if t.Network != 0 {
			e.put(bpfKindNETWORK_OUT, index, uint32(t.First), bpfEntry{Number: t.Network})
			e.put(bpfKindNETWORK_IN, index, uint32(t.Network), bpfEntry{Number: t.First})
		}
	}
}

// Drops counts the frames that an aggregate did not pass on, by the reason.
type Drops struct {
	NotCollecting, WrongConversation, NoGateway, NoPort, IPL uint64
}

// Drops may be called from any goroutine, at any time.
func (a *Aggregate) Drops() Drops {
	var d bpfDrops
	_ = a.objects.Drops.Lookup(a.number, &d) // it fails only once the daemon is stopping
	return Drops{d.Count[bpfDropNOT_COLLECTING], d.Count[bpfDropWRONG_CONVERSATION], d.Count[bpfDropNO_GATEWAY], d.Count[bpfDropNO_PORT], d.Count[bpfDropIPL_FAILED]}
}
