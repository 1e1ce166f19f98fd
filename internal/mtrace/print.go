package mtrace

import (
	"fmt"
	"net/netip"
	"strconv"
)

// Header returns the titles for [Hop.Cells].
func Header() []string {
	return []string{"HOP", "ROUTER", "INCOMING", "UPSTREAM", "PROTOCOL", "TREE", "PACKETS", "PACKETS/S", "LOST", "CODE"}
}

// Cells returns a hop as a row of a table.
func (h Hop) Cells() []string {
	incoming := addrCell(h.Incoming)
	if h.IncomingIndex != 0 {
		incoming = fmt.Sprintf("index %d", h.IncomingIndex)
	}
	var tree string
	switch {
	case h.SharedTree:
		tree = "shared"
	case h.Protocol != "":
		tree = "source"
	}
	lost := cell("%d", h.Lost)
	if h.Lost != nil && *h.Lost > 0 {
		lost += cell(" (%.1f%%)", h.LossPercent)
	}
	return []string{
		strconv.Itoa(h.Number), addrCell(h.Router), incoming, addrCell(h.Upstream), h.Protocol, tree,
		cell("%d", h.Packets), cell("%.0f", h.Rate), lost, h.Code,
	}
}

func addrCell(a netip.Addr) string {
	text, _ := a.MarshalText() // which is empty if it is invalid
	return string(text)
}

func cell[T any](format string, value *T) string {
	if value == nil {
		return ""
	}
	return fmt.Sprintf(format, *value)
}
