package lab

import (
	"context"
	"fmt"
	"maps"
	"slices"
	"strings"

	"github.com/coppice-net/coppice/internal/manage/show"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/protocols/inet"
)

// watch prints a node's routes and aggregates as a gNMI subscription reports them.
func (p *player) watch(ctx context.Context, node string) {
	c := p.Daemons[node].Client
	printed := map[string]string{}
	p.watchers.Go(func() {
		_ = c.Follow(ctx, func(root *tree.Node) bool { // it ends with the lab or the daemon
			now := describe(root)
			for _, subject := range slices.Sorted(maps.Keys(now)) {
				if now[subject] != printed[subject] {
					p.say(node, fmt.Sprint("gNMI: ", subject, " ", now[subject]))
				}
				delete(printed, subject)
			}
			for subject := range printed {
				p.say(node, fmt.Sprint("gNMI: ", subject, " deleted"))
			}
			printed = now
			return true
		}, "PIM/global/routes", "/interfaces/interface/aggregation/links/link/state/status", "/interfaces/interface/aggregation/portal/state/status")
	})
}

func describe(root *tree.Node) map[string]string {
	now := map[string]string{}
	for _, r := range show.Routes(root) {
		channel := inet.Channel{Source: r.Source, Group: r.Group}.String()
		now[channel] = fmt.Sprintf("in [%s] out [%s] %s", r.Incoming, strings.Join(r.Outgoing, " "), r.State)
		if r.SwitchPhase != "" {
			now[channel] += fmt.Sprintf(", %s [%s]", r.SwitchPhase, r.SwitchInterface)
		}
	}
	for _, l := range show.LHRs(root) {
		if l.LHR.IsValid() {
			subject := "LHRs of " + inet.Channel{Source: l.Source, Group: l.Group}.String()
			now[subject] = strings.TrimSpace(now[subject] + " " + l.LHR.String())
		}
	}
	for _, m := range show.Members(root) {
		if m.Member != "" {
			now[fmt.Sprintf("%s member [%s]", m.Aggregate, m.Member)] = m.Status
		}
	}
	for _, portal := range show.Portals(root) {
		now[portal.Aggregate+" portal"] = portal.Status
	}
	return now
}
