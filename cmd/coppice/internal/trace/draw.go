package trace

import (
	"fmt"
	"io"
	"slices"
	"strings"

	"github.com/coppice-net/coppice/internal/manage/show"
)

type line []string

func (l line) Cells() []string { return l }

// WriteText draws the tree for a terminal.
func (t *Tree) WriteText(w io.Writer) error {
	var out strings.Builder
	for n, o := range t.Outlines() {
		out.WriteString(show.Either(n > 0, "\n", ""))
		_ = show.Print(&out, []string{o.Title, "LINK", "RATE", "NOTES"}, o.lines()) // a builder takes everything
		if len(o.Off) > 0 && n == 0 {
			out.WriteString("\nNot on the tree:")
			for _, name := range o.Off {
				out.WriteString(" " + show.Plain(name))
			}
			out.WriteString("\n")
		}
	}
	for n, f := range t.Findings {
		fmt.Fprintln(&out, show.Either(n == 0, "\n", "")+"(!)", show.Plain(f.Text))
	}
	_, err := io.WriteString(w, out.String())
	return err
}

func (o Outline) lines() (lines []line) {
	var stems []string // by depth: what continues below each ancestor
	for _, b := range o.Boxes {
		branch, stem := "├─ ", "│  "
		if b.Depth == 0 {
			branch, stem = "", ""
		} else if b.Last {
			branch, stem = "└─ ", "   "
		}
		mark := show.Either(b.Faulty || b.FaultyLink, " (!)", "")
		lines = append(lines, line{strings.Join(stems[:b.Depth], "") + branch + show.Plain(b.Name) + mark, strings.TrimPrefix(b.Out+" > "+b.In, " > "), b.Rate, b.Notes})
		stems = append(stems[:b.Depth], stem)
	}
	return lines
}

// boxes returns those of both legs.
func (t *Tree) boxes() (all []*Box) {
	for n, o := range t.Outlines() {
		for _, b := range o.Boxes {
			if n > 0 && b.Depth == 0 {
				b.Notes = strings.TrimSuffix("spare leg, "+b.Notes, ", ")
			}
		}
		all = append(all, o.Boxes...)
	}
	return all
}

// WriteDOT writes the tree for Graphviz.
func (t *Tree) WriteDOT(w io.Writer) error {
	label := func(lines ...string) string {
		for n, text := range lines {
			lines[n] = strings.NewReplacer(`\`, `\\`, `"`, `\"`, "&", "&amp;").Replace(show.Plain(text))
		}
		return `"` + strings.Join(lines, `\n`) + `"`
	}
	caption := []string{t.channel().String()}
	for _, f := range t.Findings {
		caption = append(caption, f.Text)
	}
	var out strings.Builder
	fmt.Fprintf(&out, "digraph trace {\n\trankdir=LR\n\tlabel=%s\n\tnode [shape=box]\n", label(caption...))
	boxes := t.boxes()
	for id, b := range boxes {
		fmt.Fprintf(&out, "\tr%d [label=%s%s%s]\n", id, label(b.Name, b.Notes), show.Either(b.Absent || b.Second, " style=dashed", ""), show.Either(b.Faulty, " color=red", ""))
		if b.parent != nil {
			fmt.Fprintf(&out, "\tr%d -> r%d [label=%s%s]\n", slices.Index(boxes, b.parent), id, label(b.Rate), show.Either(b.FaultyLink, " color=red", ""))
		}
	}
	_, err := io.WriteString(w, out.String()+"}\n")
	return err
}
