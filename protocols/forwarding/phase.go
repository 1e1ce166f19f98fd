package forwarding

// Phase is how far a channel has come in its switchover from one path to another.
type Phase uint8

// The phases, in order. Recording and Filtering each last one merge window, which
// must exceed the difference between the two paths' delays.
const (
	// NoSwitchover has one path.
	NoSwitchover Phase = iota
	// Queued keeps to the old path until the merge has room for the channel.
	Queued
	// Recording notes what the old path delivers, since a slower new path will repeat it.
	Recording
	// Waiting has joined the new path too, and waits for its first packet.
	Waiting
	// Stalled is Waiting past the timeout, because only the old path delivers.
	Stalled
	// Draining lets a slower old path bring what the new one began too late for.
	Draining
	// Filtering has pruned the other path, and drops repeats of what that delivered.
	Filtering
	// Live has joined both paths for good.
	Live
)

func (p Phase) String() string {
	return [...]string{"none", "queued", "recording", "waiting", "stalled", "draining", "filtering", "live"}[p]
}
