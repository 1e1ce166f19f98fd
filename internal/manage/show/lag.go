package show

import (
	"cmp"
	"fmt"
	"io"
	"maps"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/tree"
)

// A Member is a link of an aggregate. An aggregate without members has one row with no name.
type Member struct {
	Aggregate     string `json:"aggregate"`
	Carrier       bool   `json:"carrier"` // the aggregate's
	Member        string `json:"member,omitzero"`
	Status        string `json:"status,omitzero"`
	Link          uint16 `json:"link,omitzero"`
	Partner       string `json:"partner,omitzero"`
	PartnerKey    uint16 `json:"partner-key,omitzero"`
	PartnerPort   uint16 `json:"partner-port,omitzero"`
	Conversations string `json:"conversations,omitzero"`
	Disagreement  string `json:"disagreement,omitzero"`
	// These are for an active-backup aggregate's preferred member. The time is that at which it will take over.
	Preferred bool      `json:"preferred,omitzero"`
	RevertsAt time.Time `json:"reverts-at,omitzero"`
}

// MemberPaths returns what [Members] needs.
func MemberPaths() []string {
	return []string{"/interfaces/interface/aggregation", "/interfaces/interface/state/oper-status", "/lacp"}
}

// Members returns those of all aggregates.
func Members(root *tree.Node) (rows []Member) {
	var all gen.Root
	root.Read(&all)
	for _, name := range slices.Sorted(maps.Keys(all.Interface)) {
		i := all.Interface[name]
		if i.Aggregation == nil {
			continue
		}
		row := Member{Aggregate: name, Carrier: i.OperStatus == gen.Interface_OperStatus_UP}
		if len(i.Aggregation.Link) == 0 {
			rows = append(rows, row)
		}
		for _, row.Member = range slices.Sorted(maps.Keys(i.Aggregation.Link)) {
			l := i.Aggregation.Link[row.Member]
			m := all.GetLacp().GetInterface(name).GetMember(row.Member)
			row.Status = enum(l.Status)
			row.Link = l.GetLinkNumber()
			row.Conversations = l.GetConversations()
			row.Partner = m.GetPartnerId()
			row.PartnerKey = m.GetPartnerKey()
			row.PartnerPort = m.GetPartnerPortNum()
			row.Disagreement = m.GetDisagreement()
			backup := i.Aggregation.GetActiveBackup()
			row.Preferred = backup.GetEnabled() && backup.GetPreferredMember() == row.Member
			row.RevertsAt = time.Time{}
			if row.Preferred {
				row.RevertsAt = wallTime(backup.GetRevertsAt())
			}
			rows = append(rows, row)
		}
	}
	return rows
}

func (m Member) statusCell() string {
	switch {
	case !m.RevertsAt.IsZero():
		return fmt.Sprintf("%s (preferred, active in %s)", m.Status, distance(m.RevertsAt))
	case m.Preferred:
		return m.Status + " (preferred)"
	}
	return m.Status
}

// Cells implements [Row].
func (m Member) Cells() []string {
	cells := []string{m.Aggregate, Either(m.Carrier, "up", "down"), m.Member, m.statusCell(), "", "", conversationsCell(m.Conversations), m.Disagreement}
	if m.Member != "" {
		cells[4] = fmt.Sprint(m.Link)
	}
	if m.Partner != "" {
		cells[5] = fmt.Sprintf("%s key %d port %d", m.Partner, m.PartnerKey, m.PartnerPort)
	}
	return cells
}

// conversationsCell counts a set that is too scattered to list.
func conversationsCell(ranges string) string {
	const room = 32
	if len(ranges) <= room {
		return ranges
	}
	count := 0
	for run := range strings.SplitSeq(ranges, ",") {
		from, to, _ := strings.Cut(run, "-")
		first, _ := strconv.Atoi(from)
		last, _ := strconv.Atoi(cmp.Or(to, from))
		count += last - first + 1
	}
	return fmt.Sprint(count, " of 4096")
}

// A Portal is an aggregate's portal, as this system sees it.
type Portal struct {
	Aggregate string         `json:"aggregate"`
	Address   string         `json:"address"`
	Status    string         `json:"status"`
	Systems   []PortalSystem `json:"systems"`
	Problems  []string       `json:"problems"`
}

// A PortalSystem is this system, or one that it reaches.
type PortalSystem struct {
	Number               uint8    `json:"number"`
	Via                  string   `json:"via,omitzero"` // or else it is this one
	Gateway              bool     `json:"gateway"`
	GatewayConversations string   `json:"gateway-conversations,omitzero"`
	Links                []uint16 `json:"links"`
	PortConversations    string   `json:"port-conversations,omitzero"`

	portal *Portal
}

// PortalsPath is what [Portals] needs.
const PortalsPath = "/interfaces/interface/aggregation/portal"

// Portals returns the portal of each aggregate that has one.
func Portals(root *tree.Node) (portals []*Portal) {
	var all gen.Root
	root.Read(&all)
	for _, name := range slices.Sorted(maps.Keys(all.Interface)) {
		p := all.Interface[name].GetAggregation().GetPortal()
		if p == nil {
			continue
		}
		portal := &Portal{Aggregate: name, Address: p.GetAddress(), Status: enum(p.Status), Problems: list(p.Problems)}
		for _, number := range slices.Sorted(maps.Keys(p.System)) {
			s := p.System[number]
			portal.Systems = append(portal.Systems, PortalSystem{
				Number: number, Via: s.GetVia(), Gateway: s.GetGateway(), GatewayConversations: s.GetGatewayConversations(),
				Links: list(s.Links), PortConversations: s.GetPortConversations(), portal: portal,
			})
		}
		portals = append(portals, portal)
	}
	return portals
}

// Cells implements [Row].
func (s PortalSystem) Cells() []string {
	gateway := "down"
	if s.Gateway {
		gateway = cmp.Or(conversationsCell(s.GatewayConversations), "standby")
	}
	return []string{s.portal.Aggregate, s.portal.Status, fmt.Sprint(s.Number), cmp.Or(s.Via, "(here)"), gateway, List(s.Links), conversationsCell(s.PortConversations)}
}

// printPortals puts the problems below the table, since they are sentences.
func printPortals(w io.Writer, root *tree.Node, asJSON bool) error {
	portals := Portals(root)
	if asJSON {
		return JSON(w, list(portals))
	}
	var rows []PortalSystem
	var problems strings.Builder
	for _, p := range portals {
		rows = append(rows, p.Systems...)
		for _, problem := range p.Problems {
			fmt.Fprintln(&problems, Plain(p.Aggregate+": "+problem))
		}
	}
	err := Print(w, []string{"AGGREGATE", "STATUS", "SYSTEM", "VIA", "GATEWAY FOR", "LINKS", "PORT FOR"}, rows)
	if err == nil && problems.Len() > 0 {
		_, err = fmt.Fprint(w, "\n", &problems)
	}
	return err
}
