package show

import (
	"cmp"
	"fmt"
	"net/netip"
	"slices"
	"strings"
	"time"

	"github.com/coppice-net/coppice/internal/manage/tree"
)

// What [Reservations] and [Faults] need.
const (
	ReservationsPath = "PIM/global/qos/reservations"
	FaultsPath       = "PIM/global/qos/faults"
)

// A Reservation is the QoS request on one outgoing interface, and its outcome.
type Reservation struct {
	Channel

	Interface string   `json:"interface"`
	Min       uint32   `json:"minimum-kbps,omitzero"`
	Max       uint32   `json:"maximum-kbps,omitzero"`
	Size      uint16   `json:"packet-size,omitzero"`
	Latency   uint32   `json:"latency-us,omitzero"`
	Priority  uint8    `json:"priority,omitzero"`
	Depth     uint16   `json:"queue-depth,omitzero"`
	Reserved  uint32   `json:"reserved-kbps"`
	Policed   uint64   `json:"policed"`
	Errors    []string `json:"errors"`
	Refused   bool     `json:"refused"`
	Released  bool     `json:"released,omitzero"`
}

// Reservations returns those of every route and interface.
func Reservations(root *tree.Node) (rows []Reservation) {
	for key, v := range Global(root).GetOrCreateQos().Reservation {
		row := Reservation{
			Channel: Channel{addr(key.Source), addr(key.Group)}, Interface: key.InterfaceId, Min: v.GetMinimumBandwidth(), Max: v.GetMaximumBandwidth(),
			Size: v.GetPacketSize(), Latency: v.GetLatency(), Priority: v.GetPriority(), Depth: v.GetQueueDepth(), Released: v.GetReleased(),
			Reserved: v.GetReservedBandwidth(), Policed: v.GetCounters().GetPoliced(), Errors: []string{}, Refused: v.GetRefused(),
		}
		for _, e := range v.Errors {
			row.Errors = append(row.Errors, enum(e))
		}
		rows = append(rows, row)
	}
	slices.SortFunc(rows, func(a, b Reservation) int { return cmp.Or(a.compare(b.Channel), cmp.Compare(a.Interface, b.Interface)) })
	return rows
}

func numberCell[N uint8 | uint16 | uint32 | time.Duration](n N) string {
	if n == 0 {
		return ""
	}
	return fmt.Sprint(n)
}

// Cells implements [Row].
func (v Reservation) Cells() []string {
	status := Either(v.Released, "released", "granted")
	if len(v.Errors) > 0 {
		status = Either(v.Refused, "refused: ", "unmet: ") + strings.Join(v.Errors, ",")
	}
	return v.cells(v.Interface, numberCell(v.Min), numberCell(v.Max), numberCell(v.Size), numberCell(time.Duration(v.Latency)*time.Microsecond),
		numberCell(v.Priority), numberCell(v.Depth), fmt.Sprint(v.Reserved), fmt.Sprint(v.Policed), status)
}

// A Fault is a QoS requirement that some router cannot meet.
type Fault struct {
	Channel

	Error      string     `json:"error"`
	Link       netip.Addr `json:"link"`
	Side       string     `json:"side"`
	Interface  string     `json:"interface,omitzero"`   // if it is this router's
	ReportedBy netip.Addr `json:"reported-by,omitzero"` // if not
	Since      time.Time  `json:"since"`
}

// Faults returns this router's, and those that it has been told of.
func Faults(root *tree.Node) (rows []Fault) {
	for key, f := range Global(root).GetOrCreateQos().Fault {
		rows = append(rows, Fault{
			Channel{addr(key.Source), addr(key.Group)}, enum(key.Error), addr(key.Link), enum(key.Side), f.GetInterface(), addr(f.GetReportedBy()), wallTime(f.GetSince()),
		})
	}
	slices.SortFunc(rows, func(a, b Fault) int {
		return cmp.Or(a.compare(b.Channel), a.Link.Compare(b.Link), cmp.Compare(a.Side, b.Side), cmp.Compare(a.Error, b.Error))
	})
	return rows
}

// Cells implements [Row].
func (f Fault) Cells() []string {
	return f.cells(f.Error, f.Link.String(), f.Side, cmp.Or(addrCell(f.ReportedBy), "here, on "+f.Interface), distance(f.Since))
}
