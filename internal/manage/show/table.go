// Package show turns a daemon's state into tables for people, and into flat JSON for scripts.
//
// Each table has a row type, the gNMI paths that it needs, and a function that makes the
// rows from a tree of that data. The rows' JSON fields are part of the stable interface.
package show

import (
	"cmp"
	"encoding/json"
	"fmt"
	"io"
	"net/netip"
	"strconv"
	"strings"
	"text/tabwriter"
	"time"
	"unicode"

	"github.com/coppice-net/coppice/internal/manage/client"
	"github.com/coppice-net/coppice/internal/manage/tree"
)

// A Table is one thing that can be shown.
type Table struct {
	Name, Summary string
	Paths         []string // the data that it needs
	// Print writes it, given a tree that holds that data.
	Print func(w io.Writer, root *tree.Node, asJSON bool) error
}

// Tables returns the tables of `coppice show`.
func Tables() []Table {
	return []Table{
		table("groups", "Listeners' groups, with both records", Groups, GroupPaths(),
			"INTERFACE", "GROUP", "INCLUDE", "ANY SOURCE", "VERSION", "REPORTER", "AGE"),
		table("requests", "Groups that this machine asks for, as a proxy or a host", Requests, RequestPaths(),
			"INTERFACE", "GROUP", "INCLUDE", "ANY SOURCE", "HINTS"),
		table("routes", "Multicast routes, with their counters", Routes, []string{RoutesPath},
			"SOURCE", "GROUP", "IN", "UPSTREAM", "STATE", "OUT", "PACKETS", "OCTETS", "AGE", "TREE", "SWITCH", "RPF"),
		table("rpf-routes", "Static reverse paths, and where their next hops are reached", RPFRoutes, []string{RPFRoutesPath},
			"PREFIX", "NEXT HOP", "INTERFACE", "PREFERENCE", "STATUS", "IN", "UPSTREAM"),
		table("health", "Monitored channels, worst first", Healths, []string{HealthPath},
			"SOURCE", "GROUP", "NAME", "STATUS", "KIND", "MBIT/S", "LOST", "REPEATED", "REORDERED", "JITTER", "CC", "SYNC", "DF:MLR", "GAP"),
		table("alarms", "Present alarms, worst first", Alarms, []string{AlarmsPath},
			"SEVERITY", "TYPE", "AGE", "TEXT"),
		table("streams", "Redundant streams, with the figures of the first leg and the spare", Streams, []string{StreamsPath},
			"SOURCE", "GROUP", "SPARE", "MODE", "RECEIVING", "ACTIVE", "FORWARDED", "LOST", "PACKETS", "MISSED", "SAVED", "SKEW"),
		table("translations", "Rules that rewrite streams, or take them from another VRF", Translations, []string{TranslationsPath},
			"NAME", "OUTER", "FROM", "INTERFACE", "INNER", "SETS", "WANTED", "PACKETS", "FAILED"),
		table("boundaries", "What may not cross each interface, and how much has been stopped (in/out)", Boundaries, []string{BoundariesPath},
			"INTERFACE", "PACKETS", "REPORTS", "JOINS", "REGISTERS", "RP RANGES", "THRESHOLD", "LOW TTL", "STOPS"),
		table("rps", "Rendezvous points, and where they are known from", RPs, RPPaths(),
			"GROUPS", "RP", "ORIGIN", "PRIORITY", "BSR", "MODE"),
		table("auto-rp", "What Auto-RP's agents have mapped, and what this one has heard from candidates", AutoRPs, []string{AutoRPPath},
			"GROUPS", "RP", "KIND", "MODE", "AGENT", "HEARD ON", "EXPIRES"),
		table("msdp", "MSDP peers, and the entries that they have sent", MSDPPeers, []string{MSDPPeersPath},
			"PEER", "LOCAL", "STATE", "FOR", "MESH", "MD5", "ENTRIES", "FAILED RPF", "FILTERED", "OVER LIMIT", "LAST ERROR"),
		table("sa-cache", "The active sources that MSDP knows", ActiveSources, []string{ActiveSourcesPath},
			"SOURCE", "GROUP", "RP", "PEER", "ACCEPTED BY", "AGE"),
		table("forwarders", "Designated forwarders, for bidirectional RPs", Forwarders, []string{forwardersPath},
			"INTERFACE", "RP", "FORWARDER", "THIS ROUTER"),
		table("neighbors", "PIM neighbours", Neighbors, []string{NeighborsPath},
			"INTERFACE", "NEIGHBOR", "PRIORITY", "DR", "AGE", "EXPIRES"),
		table("bfd", "BFD sessions, and who runs them", Sessions, []string{SessionsPath},
			"INTERFACE", "PEER", "STATE", "DIAGNOSTIC", "ROLE", "DETECTION", "FAILURES", "LAST"),
		mtraceTable(),
		table("tracks", "What each interface's DR priority follows", Tracks, []string{tracksPath},
			"INTERFACE", "TRACK", "FOLLOWS", "STATUS", "DECREMENT"),
		table("duties", "What would be lost if this router were switched off", Duties, DutyPaths(), DutyHeader()...),
		table("interfaces", "Where each protocol runs, and who is querier or DR", Interfaces, InterfacePaths(),
			"INTERFACE", "PROTOCOL", "STATUS", "ADDRESS", "QUERIER/DR", "GROUPS/NEIGHBORS", "WHY THIS DR"),
		table("lhrs", "The last-hop routers of each route", LHRs, []string{LHRsPath},
			"SOURCE", "GROUP", "LHR", "INTERFACE", "NEIGHBOR", "AGE", "LIST"),
		table("accounts", "How long each last-hop router has had each channel", Accounts, []string{accountsPath},
			"SOURCE", "GROUP", "LHR", "RECORDS", "TIME", "OCTETS"),
		table("reservations", "Requests for QoS on each branch, with bandwidth in kbit/s", Reservations, []string{ReservationsPath},
			"SOURCE", "GROUP", "INTERFACE", "MIN", "MAX", "SIZE", "LATENCY", "PRIORITY", "DEPTH", "RESERVED", "POLICED", "STATUS"),
		table("faults", "Requests for QoS that this router, or one upstream, cannot meet", Faults, []string{FaultsPath},
			"SOURCE", "GROUP", "ERROR", "LINK", "SIDE", "ROUTER", "AGE"),
		table("fast-path", "Which routes are forwarded in XDP, and why the others are not", Placements, []string{PlacementsPath},
			"SOURCE", "GROUP", "PATH", "BY TC", "REASON"),
		table("xdp", "How the fast path runs on each interface", FastPathLinks, []string{FastPathLinksPath},
			"INTERFACE", "MODE", "PACKETS", "REASON"),
		table("dataplane-faults", "What the daemon has failed to do, and keeps trying", DataplaneFaults, []string{DataplaneFaultsPath},
			"STEP", "SUBJECT", "AGE", "CAUSE"),
		table("lag", "Aggregates, their members, and who carries which conversations", Members, MemberPaths(),
			"AGGREGATE", "CARRIER", "MEMBER", "STATUS", "LINK", "PARTNER", "CONVERSATIONS", "DISAGREEMENT"),
		{Name: "portal", Summary: "Portals, their systems, and what keeps one from forming", Paths: []string{PortalsPath}, Print: printPortals},
	}
}

// A Row is a line of a table.
type Row interface {
	Cells() []string
}

func table[R Row](name, summary string, rows func(*tree.Node) []R, paths []string, header ...string) Table {
	return Table{Name: name, Summary: summary, Paths: paths, Print: func(w io.Writer, root *tree.Node, asJSON bool) error {
		if asJSON {
			return JSON(w, list(rows(root)))
		}
		return Print(w, header, rows(root))
	}}
}

// JSON writes a value as indented JSON.
func JSON[T any](w io.Writer, value T) error {
	encoder := json.NewEncoder(w)
	encoder.SetIndent("", "  ")
	return encoder.Encode(value)
}

// Print writes rows in columns.
func Print[R Row](w io.Writer, header []string, rows []R) error {
	columns := tabwriter.NewWriter(w, 0, 0, 2, ' ', 0)
	fmt.Fprintln(columns, strings.Join(header, "\t"))
	for _, row := range rows {
		cells := row.Cells()
		for i, cell := range cells {
			cells[i] = Plain(cmp.Or(cell, "-"))
		}
		fmt.Fprintln(columns, strings.Join(cells, "\t"))
	}
	return columns.Flush()
}

// Plain quotes text that a terminal might act on.
func Plain(text string) string {
	if strings.ContainsFunc(text, func(r rune) bool { return !unicode.IsPrint(r) }) {
		return strconv.Quote(text)
	}
	return text
}

// Either returns one of two words.
func Either(condition bool, yes, no string) string {
	if condition {
		return yes
	}
	return no
}

// list makes an empty list [] in JSON, and not null.
func list[T any](items []T) []T { return append([]T{}, items...) }

// Find returns the node at a path, or nil. The path must be valid, so it is not for a user's input.
// A shorthand stands for the default instance, unless the tree was fetched from just one VRF.
func Find(root *tree.Node, text string) *tree.Node {
	vrf := ""
	if names := client.Instances(root); len(names) == 1 {
		vrf = names[0]
	}
	path, _ := client.ParsePathIn(vrf, text)
	patterns, _ := tree.Expand(path.GetElem())
	return root.Find(patterns[0]...)
}

// enum returns the name of a value, or nothing if it is unset.
func enum[E interface {
	~int64
	fmt.Stringer
}](value E) string {
	if value == 0 {
		return ""
	}
	return value.String()
}

func addr(text string) netip.Addr {
	a, _ := netip.ParseAddr(text)
	return a
}

func addrs(texts []string) []netip.Addr {
	parsed := []netip.Addr{}
	for _, text := range texts {
		parsed = append(parsed, addr(text))
	}
	return parsed
}

func addrCell(a netip.Addr) string {
	if !a.IsValid() {
		return ""
	}
	return a.String()
}

// List cuts a long list short, so that it does not widen a whole table.
func List[T any](items []T) string {
	const limit = 6
	var texts []string
	for _, item := range items[:min(len(items), limit)] {
		texts = append(texts, fmt.Sprint(item))
	}
	if len(items) > limit {
		texts = append(texts, fmt.Sprintf("+%d", len(items)-limit))
	}
	return strings.Join(texts, ",")
}

func wallTime(nanoseconds uint64) time.Time {
	if nanoseconds == 0 {
		return time.Time{}
	}
	return time.Unix(0, int64(nanoseconds))
}

// distance is how far from now a time is, either way.
func distance(t time.Time) string {
	if t.IsZero() {
		return ""
	}
	return time.Since(t).Abs().Truncate(time.Second).String()
}
