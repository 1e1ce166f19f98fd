// Package bfd is Bidirectional Forwarding Detection over a single hop (RFC 5880, RFC 5881),
// in asynchronous mode and in both families. Two neighbours send each other Control
// packets at an agreed rate, and each declares the session down when too many fail to come.
//
// A pair of neighbours has only one session (RFC 5881 §2), and another program on this
// machine may be running it. So a session has a [Role]. It listens first, and speaks only
// if nobody else does. Otherwise it follows what the other program sends (follow.go).
//
// session.go is the RFC's state machine, poll.go the negotiation of the intervals, and
// transmit.go the schedule of packets. liveness.go turns the state into what a routing
// protocol should conclude (RFC 5882). A session of our own has neither the Echo function
// nor authentication, and does not ask for Demand mode.
package bfd
