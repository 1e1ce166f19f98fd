package forwarding

import "net/netip"

// Protection is what live-live does for a channel. It is zero if no policy concerns the channel.
type Protection struct {
	// Policy is the range of groups of the policy that applies.
	Policy netip.Prefix
	Status ProtectionStatus
}

// ProtectionStatus says whether a channel has its second path, or why not.
type ProtectionStatus uint8

// The statuses.
const (
	// NotCovered has no policy, or needs none: nobody wants the channel, or its source is next door.
	NotCovered ProtectionStatus = iota
	// Protected has joined two paths.
	Protected
	// Pending is about to, or is in the middle of a switchover.
	Pending
	// NoSecondPath has no other way towards its source or RP.
	NoSecondPath
	// NoRoom is left out, since the merge cannot remember its packets too.
	NoRoom
	// DifferentPackets has two paths that lead to different senders.
	DifferentPackets
)

func (s ProtectionStatus) String() string {
	return [...]string{"none", "protected", "pending", "no-second-path", "no-room", "different-packets"}[s]
}
