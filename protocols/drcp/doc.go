// Package drcp is the Distributed Relay Control Protocol of IEEE 802.1AX-2014, for one
// system of one portal. A portal is up to three systems that look like one to an LACP
// partner. They exchange DRCPDUs over intra-portal links (IPLs), to agree on which of
// them is the gateway of each conversation.
//
// Each intra-portal port (IPP) has a Receive machine (receive.go), which checks its
// neighbour's settings (compatible.go), and Periodic and Transmit machines (transmit.go).
// The Portal System machine (system.go) puts what they hear together into a view of the
// whole portal (view.go). The Gateway, IPP and sharing machines (gateway.go) turn the view
// into the direction of each conversation's gateway. directive.go says what LACP must do,
// split.go remembers what the rule for two split portals needs, and edit.go changes the
// settings of a live portal.
//
// Coppice adds version numbers to the standard. Each system numbers its state, and
// announces which version of every system it acts on. It stops at once what a new view
// takes from it, but starts what the view gives only when all the others have announced
// that same view. Versions never repeat, so no late or lost PDU can make two gateways
// pass one conversation.
package drcp
