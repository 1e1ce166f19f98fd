package inet

// Drop is the reason why a control packet, or a part of one, was ignored.
// Decoders return it as their error.
type Drop uint8

// The reasons for a drop.
const (
	DropMalformed Drop = iota
	DropChecksum
	DropTTL
	DropSource
	DropDestination
	DropRouterAlert
	DropUnsupported
	DropVersion
	DropBadAddress
	DropNotNeighbor
	DropFiltered
	DropSSMExclude
	DropLimit
	DropWrongRP
	DropOffSubnet
	dropReasons
)

var dropText = [dropReasons]string{
	DropMalformed:   "malformed or truncated",
	DropChecksum:    "wrong checksum",
	DropTTL:         "TTL is not 1",
	DropSource:      "invalid sender address",
	DropDestination: "invalid destination address",
	DropRouterAlert: "no Router Alert option",
	DropUnsupported: "unsupported type",
	DropVersion:     "version is newer than the one configured",
	DropBadAddress:  "names an invalid group or source",
	DropNotNeighbor: "sender is not a neighbour",
	DropFiltered:    "refused by a filter",
	DropSSMExclude:  "any-source request in the SSM range",
	DropLimit:       "over a limit",
	DropOffSubnet:   "sender is outside the link's subnets",
	DropWrongRP:     "meant for, or sent as, an RP that the group does not have here",
}

func (d Drop) Error() string {
	if d >= dropReasons {
		return "unknown reason"
	}
	return dropText[d]
}

// Drops counts drops by reason. It has room for more reasons, so that its type can stay the same.
type Drops [32]uint64
