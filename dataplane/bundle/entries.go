package bundle

import "github.com/coppice-net/coppice/protocols/lag"

// An entrySet gathers one aggregate's part of the map `entries`, by which the programs
// classify interfaces, tags and services. bpf/maps.h describes the keys.
type entrySet struct {
	aggregate uint16
	all       map[bpfKey]bpfEntry
}

var encapsulationKinds = map[lag.Method]bpfKind{
	lag.ByITag:       bpfKindIPL_I_SID,
	lag.ByBVLAN:      bpfKindIPL_B_VID,
	lag.ByPseudowire: bpfKindIPL_LABEL,
}

// addOnLink skips an interface that is missing.
func (e entrySet) addOnLink(kind bpfKind, ifindex, number uint32, entry bpfEntry) {
	if ifindex != 0 {
		e.all[bpfKey{Kind: kind, Owner: ifindex, Number: number}] = entry
	}
}

func (e entrySet) addLink(ifindex uint32, role bpfRole, place int) {
	e.addOnLink(bpfKindLINK, ifindex, 0, bpfEntry{Aggregate: e.aggregate, Role: role, Place: uint8(place)})
}

func (e entrySet) addIPL(ifindex uint32, place int, s lag.Sharing) {
	if s.Method == lag.Separate || s.Method == lag.ByTime {
		e.addLink(ifindex, bpfRoleIPP, place)
		return
	}
	e.addOnLink(bpfKindLINK, ifindex, 0, bpfEntry{Role: bpfRoleSHARED})
	ipp := bpfEntry{Aggregate: e.aggregate, Role: bpfRoleIPP, Place: uint8(place)}
	if kind, encapsulates := encapsulationKinds[s.Method]; encapsulates {
		e.addOnLink(kind, ifindex, s.ID, ipp)
	}
	for t := range s.EachTag {
		conversation := t.First
		ipp.Number = conversation
		e.addOnLink(bpfKindIPL_TAG, ifindex, uint32(t.IPL), ipp)
		outgoing := bpfKey{Kind: bpfKindTAG_OUT, Owner: uint32(e.aggregate), Number: uint32(place*lag.Conversations) + uint32(conversation)}
		e.all[outgoing] = bpfEntry{Number: t.IPL}
		if t.Network != 0 {
			e.addOnLink(bpfKindNETWORK_OUT, ifindex, uint32(conversation), bpfEntry{Number: t.Network})
			e.addOnLink(bpfKindNETWORK_IN, ifindex, uint32(t.Network), bpfEntry{Number: conversation})
		}
	}
}

func (e entrySet) addServices(services lag.Services) {
	for isid, conversation := range services {
		e.all[bpfKey{Kind: bpfKindSERVICE, Owner: uint32(e.aggregate), Number: isid}] = bpfEntry{Number: conversation}
	}
}
