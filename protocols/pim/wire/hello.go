package wire

import (
	"encoding/binary"
	"net/netip"
	"time"

	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/internal/octets"
)

// DefaultHoldTime stands in for a missing Holdtime option.
const DefaultHoldTime = 105 * time.Second

// Hello options.
const (
	optionHoldTime     = 1
	optionPruneDelay   = 2
	optionDRPriority   = 19
	optionGenerationID = 20
	optionStateRefresh = 21
	optionBidir        = 22
	optionAddressList  = 24
	optionAttributes   = 26
	optionInterfaceID  = 31
)

const (
	trackingBit         = 0x8000
	stateRefreshVersion = 1
)

// Hello is the message of RFC 7761 §4.9.2. An absent option is nil.
type Hello struct {
	HoldTime     time.Duration
	PruneDelay   *PruneDelay
	DRPriority   *uint32
	GenerationID *uint32
	InterfaceID  *InterfaceID
	Addresses    []netip.Addr // besides the sender's, of either family
	// StateRefresh is the interval in the option of RFC 3973 §4.7.5.4.
	StateRefresh *time.Duration
	// Bidir is the option of RFC 5015 §3.7.4.
	Bidir bool
	// JoinAttributes is the option of RFC 5384 §3.2.
	JoinAttributes bool
	// Others holds the options whose numbers are settings, or mean nothing to us.
	Others []Option
}

// An Option is a Hello option as it is on the wire.
type Option struct {
	Type  uint16
	Value []byte
}

// DROption returns the option that names the sender's DR. The zero address is none.
func DROption(kind uint16, dr netip.Addr) Option {
	return Option{Type: kind, Value: appendUnicast(nil, dr)}
}

// DR reads that option. The address is invalid if it names no DR. An option of
// that number with some other body belongs to someone else, and counts as absent.
func (h Hello) DR(kind uint16) (dr netip.Addr, present bool) {
	for _, o := range h.Others {
		r := &reader{Reader: octets.NewReader(o.Value)}
		dr = r.unicast()
		if o.Type != kind || len(o.Value) > 0 && (r.failed() || r.Len() > 0) {
			continue
		}
		if dr.IsUnspecified() {
			dr = netip.Addr{}
		}
		return dr, true
	}
	return netip.Addr{}, false
}

// PruneDelay is the LAN Prune Delay option.
type PruneDelay struct {
	Tracking              bool // the sender can do without join suppression
	Propagation, Override time.Duration
}

// InterfaceID is the option of RFC 6395.
type InterfaceID struct {
	RouterID netip.Addr // IPv4
	Local    uint32
}

// Type returns [TypeHello].
func (Hello) Type() Type { return TypeHello }

func (h Hello) appendBody(b []byte) []byte {
	be := binary.BigEndian
	option := func(kind uint16, value []byte) {
		b = append(be.AppendUint16(be.AppendUint16(b, kind), uint16(len(value))), value...)
	}
	option(optionHoldTime, be.AppendUint16(nil, seconds(h.HoldTime)))
	if d := h.PruneDelay; d != nil {
		first := uint16(d.Propagation.Milliseconds()) &^ trackingBit
		if d.Tracking {
			first |= trackingBit
		}
		option(optionPruneDelay, be.AppendUint16(be.AppendUint16(nil, first), uint16(d.Override.Milliseconds())))
	}
	if h.DRPriority != nil {
		option(optionDRPriority, be.AppendUint32(nil, *h.DRPriority))
	}
	if h.GenerationID != nil {
		option(optionGenerationID, be.AppendUint32(nil, *h.GenerationID))
	}
	if id := h.InterfaceID; id != nil {
		option(optionInterfaceID, be.AppendUint32(id.RouterID.AsSlice(), id.Local))
	}
	if h.StateRefresh != nil {
		option(optionStateRefresh, []byte{stateRefreshVersion, byte(*h.StateRefresh / time.Second), 0, 0})
	}
	if h.Bidir {
		option(optionBidir, nil)
	}
	if h.JoinAttributes {
		option(optionAttributes, nil)
	}
	// The addresses of one option must be of one family.
	var lists [inet.Families][]byte
	for _, a := range h.Addresses {
		lists[inet.FamilyOf(a)] = appendUnicast(lists[inet.FamilyOf(a)], a)
	}
	for _, list := range lists {
		if list != nil {
			option(optionAddressList, list)
		}
	}
	for _, o := range h.Others {
		option(o.Type, o.Value)
	}
	return b
}

func (r *reader) hello() Message {
	h := Hello{HoldTime: DefaultHoldTime}
	for r.Len() > 0 {
		kind := r.Uint16()
		value := &reader{Reader: octets.NewReader(r.Bytes(int(r.Uint16())))}
		switch kind {
		case optionHoldTime:
			h.HoldTime = value.seconds()
		case optionPruneDelay:
			first := value.Uint16()
			h.PruneDelay = &PruneDelay{
				Tracking:    first&trackingBit != 0,
				Propagation: time.Duration(first&^trackingBit) * time.Millisecond,
				Override:    time.Duration(value.Uint16()) * time.Millisecond,
			}
		case optionDRPriority:
			h.DRPriority = new(value.Uint32())
		case optionGenerationID:
			h.GenerationID = new(value.Uint32())
		case optionInterfaceID:
			h.InterfaceID = &InterfaceID{RouterID: value.Addr(inet.IPv4), Local: value.Uint32()}
		case optionStateRefresh:
			h.StateRefresh = new(time.Duration(value.Uint32()>>16&0xff) * time.Second)
		case optionBidir:
			h.Bidir = true
		case optionAttributes:
			h.JoinAttributes = true
		case optionAddressList:
			for value.Len() > 0 {
				h.Addresses = append(h.Addresses, value.unicast())
			}
		default:
			h.Others = append(h.Others, Option{Type: kind, Value: value.Bytes(value.Len())})
		}
		r.require(!value.failed())
	}
	return h
}
