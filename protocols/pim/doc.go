// Package pim is Protocol Independent Multicast in sparse mode (RFC 7761), dense mode
// (RFC 3973) and bidirectional mode (RFC 5015), with make before break, live-live, the
// sticky DR, a standby on LANs, last-hop router discovery and QoS.
//
// An [Engine] serves one address family. Give it a [Config] and its interfaces, and then
// packets, listeners' interests, unicast routes and the time. [Engine.Flush] returns the
// packets to send and the forwarding entries to install. Package engine has the rules
// that all engines follow.
//
// # Reading the source
//
// The RFCs' state machines, and the parts that need no routes, are packages under
// internal. Each owns its state, and reaches the rest only through a small interface:
//
//	neighbor   Hellos, neighbours and the DR   joinprune  downstream and upstream Join/Prune
//	rp, bsr    RP(G) and the bootstrap router  rpt        (S,G,rpt), both ways
//	df         the DF election                 assert     Assert
//	lhr        lists of last-hop routers       register   Register
//	admission  QoS admission                   dense      Prune and Graft
//	failure    QoS failure messages            outbox     packing Joins into messages
//	backup     takeover and handover           hearing    noticing a deaf port
//	anycast    learning an RP's sources
//
// This package is the Tree Information Base that ties them together (tib.go). A route is
// one (*,G) or (S,G) entry (route.go), with downstream state on some interfaces
// (downstream.go). The routes towards one source or RP share a root, which holds their
// RPF neighbours (rpf.go). olist.go has the RFC's macros.
//
// An event drives the machines that it concerns, and marks their routes. Each marked route
// is then reviewed (review.go): it works out where its packets come in (incoming.go,
// switchover.go), where they go, and whom it joins (upstream.go). An event that may concern
// any number of routes starts a sweep, which marks a slice of them in each turn (sweep.go).
//
// The dataplane forwards by (S,G), so a sparse (*,G) route forwards nothing itself. The
// sources that turn up in its group get routes of their own, which inherit from it (data.go).
//
// An RP tells MSDP of its own sources, and joins those that MSDP has learnt (msdp.go).
//
// Boundaries (boundary.go) and filters (filters.go, registerfilter.go) end what they come to forbid.
//
// The two legs of a redundant stream are routes that are joined together, and kept apart (legs.go).
//
// On a link to a network without PIM, reports take the place of Joins (feed.go).
//
// Against failures, a route may back up a LAN's forwarder (standby.go, handover.go), and a
// root may leave the best unicast route (detour.go). Hellos tell the neighbours (status.go).
package pim
