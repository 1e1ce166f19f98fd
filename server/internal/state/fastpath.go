package state

import (
	"github.com/coppice-net/coppice/dataplane"
	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/tree"
)

var obstacles = [...]gen.E_CoppiceFastPath_Reason{
	dataplane.Pending:           gen.CoppiceFastPath_Reason_PENDING,
	dataplane.SharedTree:        gen.CoppiceFastPath_Reason_SHARED_TREE,
	dataplane.NoCopies:          gen.CoppiceFastPath_Reason_NO_COPIES,
	dataplane.NotFromLink:       gen.CoppiceFastPath_Reason_NOT_FROM_LINK,
	dataplane.Registering:       gen.CoppiceFastPath_Reason_REGISTERING,
	dataplane.Reserved:          gen.CoppiceFastPath_Reason_RESERVED,
	dataplane.Translated:        gen.CoppiceFastPath_Reason_TRANSLATED,
	dataplane.KeepsOrder:        gen.CoppiceFastPath_Reason_KEEPS_ORDER,
	dataplane.SpareLegForwarded: gen.CoppiceFastPath_Reason_SPARE_LEG_FORWARDED,
	dataplane.LocalListener:     gen.CoppiceFastPath_Reason_LOCAL_LISTENER,
	dataplane.Hairpin:           gen.CoppiceFastPath_Reason_HAIRPIN,
	dataplane.LinkKind:          gen.CoppiceFastPath_Reason_LINK_KIND,
	dataplane.LinkDown:          gen.CoppiceFastPath_Reason_LINK_DOWN,
	dataplane.ForeignProgram:    gen.CoppiceFastPath_Reason_FOREIGN_PROGRAM,
	dataplane.AttachFailed:      gen.CoppiceFastPath_Reason_ATTACH_FAILED,
	dataplane.StackedLinks:      gen.CoppiceFastPath_Reason_STACKED_LINKS,
	dataplane.Queues:            gen.CoppiceFastPath_Reason_QUEUES,
	dataplane.SmallerMTU:        gen.CoppiceFastPath_Reason_SMALLER_MTU,
	dataplane.DriverRefuses:     gen.CoppiceFastPath_Reason_DRIVER_REFUSES,
	dataplane.DifferentMAC:      gen.CoppiceFastPath_Reason_DIFFERENT_MAC,
}

// renderPlacement returns nil while the fast path is off.
func renderPlacement(p dataplane.Placement) *gen.NetworkInstance_Protocol_Pim_Global_Route_FastPath {
	if p.Obstacle == dataplane.Disabled {
		return nil
	}
	return &gen.NetworkInstance_Protocol_Pim_Global_Route_FastPath{
		Path:      either(p.Obstacle == dataplane.NoObstacle, gen.CoppiceFastPath_Path_XDP, gen.CoppiceFastPath_Path_TC),
		Reason:    obstacles[p.Obstacle],
		Interface: optional(tree.Printable(p.Interface)),
		TcPackets: &p.ByTC,
	}
}

// renderFastPathLink returns nil while the fast path is off.
func (s *Store) renderFastPathLink(ifindex int, packets uint64) *gen.Interface_FastPath {
	link, isPort := s.dataplane.FastPathLink(ifindex)
	if !isPort || link.Obstacle == dataplane.Disabled {
		return nil
	}
	out := &gen.Interface_FastPath{Mode: gen.CoppiceFastPath_Mode_TC, Reason: obstacles[link.Obstacle], Packets: &packets}
	if link.Obstacle == dataplane.NoObstacle {
		out.Mode = either(link.Native, gen.CoppiceFastPath_Mode_NATIVE, gen.CoppiceFastPath_Mode_GENERIC)
	}
	if link.Cause != nil {
		out.Cause = new(link.Cause.Error())
	}
	return out
}
