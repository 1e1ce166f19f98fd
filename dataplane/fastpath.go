package dataplane

// A FastPathMode says whether routes may be forwarded in XDP, and how.
type FastPathMode uint8

// The modes.
const (
	// FastPathOff leaves every route on tc.
	FastPathOff FastPathMode = iota
	// FastPathAuto uses native XDP where an interface's driver has it, and else generic XDP.
	FastPathAuto
	// FastPathGeneric uses generic XDP everywhere.
	FastPathGeneric
)

// An Obstacle is what keeps a route, or all that an interface brings, off the fast path.
type Obstacle uint8

// The obstacles. Those from Hairpin on concern one interface.
const (
	NoObstacle Obstacle = iota
	// Disabled says that the fast path is off.
	Disabled
	// Pending says that the fast path has not been set up for it yet, or has no room.
	Pending
	// SharedTree is a (*,G) route, whose packets tell of new sources or may loop.
	SharedTree
	// NoCopies is a route with no outgoing interface.
	NoCopies
	// NotFromLink is a route whose packets come from this machine, or in Registers.
	NotFromLink
	// Registering is a route whose packets go to the RP in Registers too.
	Registering
	// Reserved is a route with a QoS reservation.
	Reserved
	// Translated is a route whose packets a translation takes.
	Translated
	// KeepsOrder is a merge that must keep its packets in order.
	KeepsOrder
	// SpareLegForwarded is the spare leg of a redundant stream that also has listeners of its own.
	SpareLegForwarded
	// LocalListener says that a program on this machine has joined the group.
	LocalListener

	// Hairpin is an incoming interface that is an outgoing one too.
	Hairpin
	// LinkKind is a tunnel, a bridge, or another kind of link that the fast path does not serve.
	LinkKind
	// LinkDown is an interface that is down or missing.
	LinkDown
	// ForeignProgram is an incoming interface that has someone else's XDP program.
	ForeignProgram
	// AttachFailed is an incoming interface that has refused the XDP program.
	AttachFailed
	// StackedLinks is an incoming interface that carries VLANs or macvlans, or belongs to a bridge.
	StackedLinks
	// Queues is an outgoing interface with a qdisc that shapes, ranks or delays.
	Queues
	// SmallerMTU is an outgoing interface whose MTU is below the incoming one's.
	SmallerMTU
	// DriverRefuses is an outgoing interface whose driver cannot take the frames of native XDP.
	DriverRefuses
	// DifferentMAC is an outgoing interface whose address differs from the first one's, in generic XDP.
	DifferentMAC
)

// A Placement says whether a route is on the fast path, and else why not.
type Placement struct {
	Obstacle Obstacle
	// Interface is the one that the obstacle concerns, if any.
	Interface string
	// ByTC counts the route's packets that have gone by tc while the fast path was on. It wraps round.
	ByTC uint32
}

// A FastPathLink says whether the packets that an interface brings may take the fast path.
type FastPathLink struct {
	Obstacle Obstacle
	// Cause is the kernel's error, for AttachFailed, and for Pending if a step has failed.
	Cause error
	// Native is true for native XDP, and false for generic XDP or none.
	Native bool
}
