package lacp

// The rule for two facing portals that have both lost their IPL. They form two pairs of
// isolated systems, and each frame would cross by both. So the portal with the lower
// identifier stops one pair.

func (p *port) stoppedBySplit() bool {
	oursIsLower := p.actor.System.Compare(p.partner.Actor.System) < 0
	if !p.config.SplitRule || !p.directive.Isolated || !p.hasPartner() || !oursIsLower {
		return false
	}
	if !p.bothVersion2() {
		return p.partnerHasLostALowerSystem() // the other pair's has not, so our number does not matter
	}
	lowest := p.config.PortalSystem == 1 || p.directive.LowestOfSplit
	return p.partner.Carried.Isolated && !lowest
}

// partnerHasLostALowerSystem stands in for the PSI bit, which version 1 lacks. The top of a
// portal's key is the number of its lowest system, so it rises when that system is lost.
func (p *port) partnerHasLostALowerSystem() bool {
	theirs := p.partner.Actor
	lowestBefore := max(1, p.directive.PartnerKeyBeforeSplit>>14)
	return theirs.Key>>14 > lowestBefore && theirs.Port.Priority&3 >= 2
}
