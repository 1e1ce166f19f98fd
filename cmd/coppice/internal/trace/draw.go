package trace

import (
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/coppice-net/coppice/internal/manage/show"
	"github.com/coppice-net/coppice/protocols/inet"
)

func (t *Tree) title() string { return inet.Channel{Source: t.Source, Group: t.Group}.String() }

func (r *Router) isLHR() bool { return r.Identity.IsValid() && r.lists(r.Identity) }

// rate describes the traffic on the router's incoming interface.
func (r *Router) rate() string {
	if r.State == "" {
		return ""
	}
	value := r.BitRate / 1e3
	unit := "kbit/s"
	for _, larger := range []string{"Mbit/s", "Gbit/s"} {
		if value >= 1000 {
			value /= 1000
			unit = larger
		}
	}
	return fmt.Sprintf("%.0f pkt/s, %.3g %s", r.PacketRate, value, unit)
}

func (r *Router) summary() string {
	switch {
	case r.Unreachable != "":
		return "unreachable"
	case r.Unasked:
		return "no answer, or not asked"
	case r.State == "":
		return "no route"
	}
	var words []string
	if r.Complete != nil {
		words = append(words, fmt.Sprint(len(r.LHRs), show.Either(len(r.LHRs) == 1, " LHR", " LHRs")))
		if !*r.Complete {
			words = append(words, "incomplete")
		}
	}
	if r.State != "JOINED" {
		words = append(words, r.State)
	}
	if r.Shared {
		words = append(words, "shared tree")
	}
	if r.isLHR() {
		words = append(words, "listens")
	}
	return strings.Join(words, ", ")
}

type line []string

func (l line) Cells() []string { return l }

// WriteText draws the tree for a terminal.
func (t *Tree) WriteText(w io.Writer) error {
	var lines []line
	var stems []string // by depth: what continues below each ancestor
	t.walk(func(r *Router, depth int) {
		branch := ""
		stem := ""
		if p := r.parent; p != nil && p.children[len(p.children)-1] == r {
			branch = "└─ "
			stem = "   "
		} else if p != nil {
			branch = "├─ "
			stem = "│  "
		}
		link := r.Incoming
		if r.UpstreamInterface != "" {
			link = r.UpstreamInterface + " > " + link
		}
		mark := show.Either(r.faulty, " (!)", "")
		lines = append(lines, line{strings.Join(stems[:depth], "") + branch + show.Plain(r.Name) + mark, link, r.rate(), r.summary()})
		stems = append(stems[:depth], stem)
	})
	var rest strings.Builder
	if off := slices.DeleteFunc(slices.Clone(t.Routers), func(r *Router) bool { return r.onTree() || r.Unreachable != "" }); len(off) > 0 {
		rest.WriteString("\nNot on the tree:")
		for _, r := range off {
			rest.WriteString(" " + show.Plain(r.Name))
		}
		rest.WriteString("\n")
	}
	for n, f := range t.Findings {
		fmt.Fprintln(&rest, show.Either(n == 0, "\n", "")+"(!)", show.Plain(f.Text))
	}
	err := show.Print(w, []string{t.title(), "LINK", "RATE", "NOTES"}, lines)
	if err == nil {
		_, err = io.WriteString(w, rest.String())
	}
	return err
}

// WriteDOT writes the tree for Graphviz.
func (t *Tree) WriteDOT(w io.Writer) error {
	label := func(lines ...string) string {
		for n, text := range lines {
			lines[n] = strings.NewReplacer(`\`, `\\`, `"`, `\"`, "&", "&amp;").Replace(show.Plain(text))
		}
		return `"` + strings.Join(lines, `\n`) + `"`
	}
	caption := []string{t.title()}
	for _, f := range t.Findings {
		caption = append(caption, f.Text)
	}
	var out strings.Builder
	fmt.Fprintf(&out, "digraph trace {\n\trankdir=LR\n\tlabel=%s\n\tnode [shape=box]\n", label(caption...))
	t.walk(func(r *Router, _ int) {
		id := slices.Index(t.Routers, r)
		fmt.Fprintf(&out, "\tr%d [label=%s%s]\n", id, label(r.Name, r.summary()), show.Either(r.State == "", " style=dashed", ""))
		if r.parent != nil {
			fmt.Fprintf(&out, "\tr%d -> r%d [label=%s%s]\n", slices.Index(t.Routers, r.parent), id, label(r.rate()), show.Either(r.faulty, " color=red", ""))
		}
	})
	_, err := io.WriteString(w, out.String()+"}\n")
	return err
}
