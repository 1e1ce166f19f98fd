// Package forwarding is what a routing engine tells a dataplane.
//
// PIM and the proxy each describe a channel by an [Entry]: where its packets come
// in, and where they go. An entry says nothing of the protocol that made it, so a
// dataplane need not know PIM, and an engine need not know eBPF.
package forwarding

import "slices"

// An Entry is how one channel is forwarded. Its lists are sorted. Many channels may
// share an entry, so nobody writes to one that an engine has returned.
type Entry struct {
	// Incoming is the RPF interface. It is empty if there is none.
	Incoming string
	// Local accepts what this machine sends, on any interface.
	Local bool
	// Accepted holds further incoming interfaces, whose packets are not merged.
	Accepted []string
	// Second is another path that brings the same stream, during a switchover.
	Second SecondPath

	// Outgoing holds the interfaces that get a copy. None goes back where it came in.
	Outgoing []string
	// Standby holds the interfaces that get a copy only while another router's are
	// missing. Those that are Covering are in Outgoing too.
	Standby []Standby

	// Sources is what a (*,G) entry does with a source that has no entry of its own.
	Sources Sources
	// Report asks the dataplane to report packets that the entry accepts.
	Report bool
	// Register hands each packet to the engine too, which sends it to the RP.
	Register bool
	// Reserved says that QoS may apply on some outgoing interface.
	Reserved bool
}

// Equal reports whether two entries are the same. Either may be nil.
func (e *Entry) Equal(other *Entry) bool {
	if e == nil || other == nil {
		return e == other
	}
	return e.Incoming == other.Incoming && e.Local == other.Local && e.Second == other.Second &&
		e.Sources == other.Sources && e.Report == other.Report && e.Register == other.Register && e.Reserved == other.Reserved &&
		slices.Equal(e.Accepted, other.Accepted) && slices.Equal(e.Outgoing, other.Outgoing) && slices.Equal(e.Standby, other.Standby)
}

// A SecondPath is a second incoming interface. It is zero if there is none.
type SecondPath struct {
	Interface string // empty while the unicast route is gone
	// Accept forwards its packets. Without that, a merge only records the first path's.
	Accept bool
	// Merge drops a packet whose copy has already come by the other path.
	Merge bool
	// Successor says that it is to replace the first path. With no merge, it does so at its first packet.
	Successor bool
	// Ordered has a packet that comes early wait for those before it. It needs a merge.
	Ordered bool
	// Report asks the dataplane to report its packets.
	Report bool
}

// Sources is what a (*,G) entry does with a source that has no entry of its own.
type Sources uint8

const (
	// ReportSources forwards nothing. The first packet waits for the engine's answer.
	ReportSources Sources = iota
	// ForwardAndReportSources forwards a new source at once, and reports it too.
	ForwardAndReportSources
	// ForwardSources forwards all sources and reports none, as bidirectional PIM does.
	ForwardSources
)

// Discovery says which new sources the dataplane reports in a group that has no
// entry. They may need registering or flooding although nobody has asked for them.
type Discovery uint8

// The kinds of discovery. Each includes those before it.
const (
	NoSources  Discovery = iota
	OutsideSSM           // those outside the standard SSM range
	AllSources
)
