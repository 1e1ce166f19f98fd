package state

import (
	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/protocols/inet"
)

// Each role shows only the reasons that it can have.

func hostDrops(d *inet.Drops) *gen.NetworkInstance_Protocol_Igmp_Interface_Host_Drops {
	return &gen.NetworkInstance_Protocol_Igmp_Interface_Host_Drops{
		Malformed: &d[inet.DropMalformed], Checksum: &d[inet.DropChecksum], Source: badSenders(d), Unsupported: &d[inet.DropUnsupported],
		Ttl: &d[inet.DropTTL], RouterAlert: &d[inet.DropRouterAlert],
	}
}

func querierDrops(d *inet.Drops) *gen.NetworkInstance_Protocol_Igmp_Interface_Drops {
	return &gen.NetworkInstance_Protocol_Igmp_Interface_Drops{
		Malformed: &d[inet.DropMalformed], Checksum: &d[inet.DropChecksum], Source: badSenders(d), Unsupported: &d[inet.DropUnsupported],
		Ttl: &d[inet.DropTTL], RouterAlert: &d[inet.DropRouterAlert], Version: &d[inet.DropVersion], SsmExclude: &d[inet.DropSSMExclude],
		BadAddress: &d[inet.DropBadAddress], Filtered: &d[inet.DropFiltered], Limit: &d[inet.DropLimit],
	}
}

func pimDrops(d *inet.Drops) *gen.NetworkInstance_Protocol_Pim_Interface_Drops {
	return &gen.NetworkInstance_Protocol_Pim_Interface_Drops{
		Malformed: &d[inet.DropMalformed], Checksum: &d[inet.DropChecksum], Source: badSenders(d), Unsupported: &d[inet.DropUnsupported],
		Destination: &d[inet.DropDestination], WrongRp: &d[inet.DropWrongRP], NotNeighbor: &d[inet.DropNotNeighbor],
		BadAddress: &d[inet.DropBadAddress], Filtered: &d[inet.DropFiltered], Limit: &d[inet.DropLimit],
	}
}

func unicastDrops(d *inet.Drops) *gen.NetworkInstance_Protocol_Pim_Global_Register_Drops {
	return &gen.NetworkInstance_Protocol_Pim_Global_Register_Drops{
		Malformed: &d[inet.DropMalformed], Checksum: &d[inet.DropChecksum], Source: badSenders(d), Unsupported: &d[inet.DropUnsupported],
		Destination: &d[inet.DropDestination], WrongRp: &d[inet.DropWrongRP],
		BadAddress: &d[inet.DropBadAddress], Filtered: &d[inet.DropFiltered], Limit: &d[inet.DropLimit],
	}
}

func badSenders(d *inet.Drops) *uint64 { return new(d[inet.DropSource] + d[inet.DropOffSubnet]) }
