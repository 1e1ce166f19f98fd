package gnmiserver

import (
	"cmp"

	"github.com/openconfig/gnmi/proto/gnmi_ext"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
)

// extensions are those of one request. Any may be nil.
type extensions struct {
	commit      *gnmi_ext.Commit
	depth       *gnmi_ext.Depth
	arbitration *gnmi_ext.MasterArbitration
}

// extensionsOf refuses an unknown or repeated extension, since ignoring it could change
// the meaning of the request.
func extensionsOf(list []*gnmi_ext.Extension) (x extensions, err error) {
	for _, e := range list {
		before := x
		x = extensions{cmp.Or(x.commit, e.GetCommit()), cmp.Or(x.depth, e.GetDepth()), cmp.Or(x.arbitration, e.GetMasterArbitration())}
		if x == before {
			return x, status.Error(codes.Unimplemented, "the extensions are commit, depth and master_arbitration, each at most once")
		}
	}
	return x, nil
}

var errDepth = status.Error(codes.InvalidArgument, "a depth is for Get and Subscribe")

// depthOf returns the depth of a Get or a Subscribe, which is zero for no limit. It ignores
// master arbitration, since a client may attach its election ID to every call.
func depthOf(list []*gnmi_ext.Extension) (uint32, error) {
	x, err := extensionsOf(list)
	if err == nil && x.commit != nil {
		err = status.Error(codes.InvalidArgument, "a commit is for Set")
	}
	return x.depth.GetLevel(), err
}

// masters holds the highest election ID of each role, for the master arbitration extension.
type masters map[string]*gnmi_ext.Uint128

// arbitrate refuses a client whose election ID is below the highest seen for its role.
func (m masters) arbitrate(a *gnmi_ext.MasterArbitration) error {
	const maxRoles, maxName = 256, 256
	if a == nil {
		return nil
	}
	role := a.GetRole().GetId()
	id := a.GetElectionId()
	highest := m[role]
	switch {
	case id == nil || len(role) > maxName:
		return status.Errorf(codes.InvalidArgument, "master arbitration needs an election_id, and a role of at most %d octets", maxName)
	case highest == nil && len(m) >= maxRoles:
		return status.Errorf(codes.ResourceExhausted, "there are already %d roles", maxRoles)
	case cmp.Or(cmp.Compare(id.GetHigh(), highest.GetHigh()), cmp.Compare(id.GetLow(), highest.GetLow())) < 0:
		return status.Errorf(codes.PermissionDenied, "another client is the master, with the election ID high=%d low=%d", highest.GetHigh(), highest.GetLow())
	}
	m[role] = &gnmi_ext.Uint128{High: id.GetHigh(), Low: id.GetLow()}
	return nil
}
