package drcp

import (
	"cmp"
	"fmt"
	"slices"

	"github.com/coppice-net/coppice/protocols/drcp/wire"
	"github.com/coppice-net/coppice/protocols/lag"
)

// A Mismatch is a setting in which a neighbour differs.
type Mismatch struct {
	Field, Ours, Theirs string
}

func (m Mismatch) String() string {
	return fmt.Sprintf("%s: %s here, %s at the neighbour", m.Field, m.Ours, m.Theirs)
}

// announcedSettings returns what an IPP tells its neighbour of our settings.
func announcedSettings(c *Config, i IPP) wire.Settings {
	impliesThree := c.Systems == 0 && max(c.Number, i.Neighbor) == 3
	s := wire.Settings{
		Number:           c.Number,
		NeighborNumber:   i.Neighbor,
		Systems:          c.Systems,
		ThreeSystems:     c.Systems == 3 || len(c.IPPs) == 2 || impliesThree,
		LoopBreak:        i.LoopBreak,
		Method:           i.Method,
		PortAlgorithm:    c.PortAlgorithm,
		GatewayAlgorithm: c.GatewayAlgorithm,
		PortDigest:       c.Links.Digest(),
		GatewayDigest:    c.Gateways.Digest(),
		ServiceDigest:    c.Services.Digest(),
	}
	if i.Method >= lag.ByTag {
		s.IPLDigest, s.NetworkDigest = i.Digests()
	}
	return s
}

// compare adds a mismatch to the list if two values differ.
func compare[T comparable](list *[]Mismatch, field string, ours, theirs T) {
	if ours != theirs {
		*list = append(*list, Mismatch{field, fmt.Sprint(ours), fmt.Sprint(theirs)})
	}
}

// findMismatches is the standard's recordPortalValues and recordPortalConfValues.
func (i *ipp) findMismatches() (list []Mismatch) {
	ours, theirs := i.settings, i.heard
	compare(&list, "address", i.portal.Portal.MAC, theirs.Portal.MAC)
	if list != nil {
		return list // the rest is another portal's
	}
	compare(&list, "priority", i.portal.Portal.Priority, theirs.Portal.Priority)
	compare(&list, "our system-number", ours.Number, theirs.NeighborNumber)
	compare(&list, "the neighbour's system-number", ours.NeighborNumber, theirs.Number)
	compare(&list, "key", i.portal.Key, theirs.Home.Key^uint16(theirs.Number)<<14)
	if ours.Systems != 0 && theirs.Systems != 0 {
		compare(&list, "systems", ours.Systems, theirs.Systems)
	} else if ours.Systems == 2 && theirs.ThreeSystems || theirs.Systems == 2 && ours.ThreeSystems {
		compare(&list, "three systems", ours.ThreeSystems, theirs.ThreeSystems)
	}
	compare(&list, "loop-break", ours.LoopBreak, theirs.LoopBreak)
	compare(&list, "port algorithm", ours.PortAlgorithm, theirs.PortAlgorithm)
	compare(&list, "gateway-algorithm", ours.GatewayAlgorithm, theirs.GatewayAlgorithm)
	compare(&list, "digest of the link lists", ours.PortDigest, theirs.PortDigest)
	compare(&list, "digest of the gateway lists", ours.GatewayDigest, theirs.GatewayDigest)
	compare(&list, "digest of the services", ours.ServiceDigest, theirs.ServiceDigest)
	compare(&list, "sharing method", ours.Method, theirs.Method)
	if ours.Method == theirs.Method {
		compare(&list, "digest of the IPL's tags or id", ours.IPLDigest, theirs.IPLDigest)
		compare(&list, "digest of the network's tags", ours.NetworkDigest, theirs.NetworkDigest)
	}
	compare(&list, "Coppice's TLV", true, theirs.Home.Version != 0)
	return list
}

// mismatchIsTolerable holds while the neighbour is still the system that we expect, and
// still counts us in its portal.
func (i *ipp) mismatchIsTolerable() bool {
	ours, theirs := i.settings, i.heard
	sameNumbers := ours.Number == theirs.NeighborNumber && ours.NeighborNumber == theirs.Number && theirs.Home.Number() == theirs.Number
	return theirs.Portal == i.portal.Portal && sameNumbers && hears(&theirs.Home, ours.Number)
}

// mustYield reports whether a mismatch keeps this system out of the aggregation. Two
// systems with one number would have one key, and the partner would bundle both.
func (e *Engine) mustYield() bool { return slices.ContainsFunc(e.ipps, (*ipp).losesMismatch) }

// losesMismatch picks the end whose number the other did not expect, or else the higher.
func (i *ipp) losesMismatch() bool {
	if i.receive != Mismatched || i.toleratesMismatch() {
		return false
	}
	if i.heard.Portal != i.portal.Portal {
		return false // the partner tells two portals apart
	}
	ours, theirs := i.settings, i.heard.Settings
	weFit := ours.Number == theirs.NeighborNumber
	theyFit := theirs.Number == ours.NeighborNumber
	if weFit != theyFit {
		return theyFit
	}
	return cmp.Or(cmp.Compare(ours.Number, theirs.Number), slices.Compare(i.link.MAC[:], i.neighborMAC[:])) > 0
}
