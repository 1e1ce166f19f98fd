package why

import (
	"net/netip"
	"strings"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/show"
)

// explainReversePath says where a route's reverse path is known from, unless that is a unicast route.
func (q *inquiry) explainReversePath(r *route) {
	switch r.RpfOrigin {
	case gen.Route_RpfOrigin_UNSET, gen.Route_RpfOrigin_UNICAST:
	case gen.Route_RpfOrigin_RPF_ROUTE:
		q.say("The reverse path is that of the rpf-route for %s.", r.GetRpfPrefix())
	case gen.Route_RpfOrigin_RPF_TABLE:
		q.say("The reverse path is that of the route for %s in the rpf-table.", r.GetRpfPrefix())
	case gen.Route_RpfOrigin_CONNECTED_SOURCES:
		q.say("The connected-sources of %s hold %s.", r.GetIncomingInterface(), r.GetRpfPrefix())
	}
	root := q.Source
	if r.Tree == gen.Route_Tree_SHARED {
		root, _ = netip.ParseAddr(r.GetRendezvousPoint())
	}
	for _, static := range show.RPFRoutes(q.root) {
		if !static.Reachable && static.Prefix.Contains(root) {
			q.say("The rpf-route for %v is passed over: its next hop is unreachable.", static.Prefix)
		}
	}
}

// explainFeeds says where a route is asked for by IGMP or MLD.
func (q *inquiry) explainFeeds(r *route) {
	if len(r.ReportedInterfaces) > 0 {
		q.say("This router has asked for it by %s on %s.", membershipOf(q.channel), strings.Join(r.ReportedInterfaces, ", "))
	}
}
