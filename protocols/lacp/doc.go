// Package lacp is the Link Aggregation Control Protocol of IEEE 802.1AX, versions 1 and
// 2, for one aggregate. The two ends of each member link exchange LACPDUs, and a link
// carries frames only while both ends agree that it belongs to the aggregate.
//
// Each port runs the standard's machines, which are in files of their names: receive,
// selection, mux, churn, periodic and transmit. An event changes what a port knows of
// its partner, and [Engine.Settle] then runs the other machines. There is one aggregator,
// so ports that lead to another partner than the chosen one stay unselected.
// conversation.go is what version 2 adds, and join.go keeps a link that joins from
// costing frames.
//
// In a portal, the engine reports its [lag.AggregatorState] to DRCP and obeys the
// [lag.Directive] that comes back. Package relay runs the two together.
package lacp
