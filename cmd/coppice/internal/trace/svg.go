package trace

import (
	"fmt"
	"html"
	"io"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/coppice-net/coppice/internal/manage/show"
)

// Sizes in pixels. The font has a fixed width, so that text can be measured.
const (
	letter     = 7.3
	margin     = 20.0
	boxHeight  = 44.0
	rowHeight  = 62.0
	lineHeight = 18.0
	elbow      = 16.0
)

const style = `text{font:12px monospace;fill:#1f2933}.name,.title{font-weight:bold}.title{font-size:15px}text.rate{fill:#52606d}` +
	`rect{fill:#f5f7fa;stroke:#52606d}.page{fill:#fff;stroke:none}.lhr{fill:#dff5e3}.absent{fill:#fff;stroke-dasharray:4 3}` +
	`path{fill:none;stroke:#52606d;stroke-width:1.5}path.fault{stroke:#c81e1e;stroke-width:3}text.fault{fill:#c81e1e}`

func width(text string) float64 { return letter * float64(utf8.RuneCountInString(show.Plain(text))) }

// place gives each leaf a row, and puts a router midway between its children.
func (t *Tree) place() (rows map[*Router]float64, count float64) {
	rows = map[*Router]float64{}
	var order []*Router
	t.walk(func(r *Router, _ int) {
		order = append(order, r)
		if len(r.children) == 0 {
			rows[r] = count
			count++
		}
	})
	for _, r := range slices.Backward(order) {
		if below := r.children; len(below) > 0 {
			rows[r] = (rows[below[0]] + rows[below[len(below)-1]]) / 2
		}
	}
	return rows, count
}

// WriteSVG draws the tree from left to right.
func (t *Tree) WriteSVG(w io.Writer) error {
	var box, gap, right float64
	t.walk(func(r *Router, _ int) {
		box = max(box, width(r.Name)+margin, width(r.summary())+margin)
		gap = max(gap, width(r.rate())+2*elbow)
	})
	rows, count := t.place()
	middle := func(r *Router) float64 { return 3*margin + boxHeight/2 + rows[r]*rowHeight }
	var body strings.Builder
	text := func(x, y float64, class, content string) {
		fmt.Fprintf(&body, "<text x=\"%.0f\" y=\"%.0f\" class=%q>%s</text>\n", x, y, class, html.EscapeString(show.Plain(content)))
		right = max(right, x+width(content))
	}
	text(margin, 1.6*margin, "title", t.title())
	t.walk(func(r *Router, depth int) {
		x := margin + gap + float64(depth)*(box+gap)
		y := middle(r)
		link := "rate"
		class := ""
		if r.faulty {
			link = "fault"
		}
		switch {
		case r.parent != nil:
			fmt.Fprintf(&body, "<path class=%q d=\"M%.0f %.0fh%.0fV%.0fH%.0f\"/>\n", link, x-gap, middle(r.parent), elbow, y, x)
		case r.State != "":
			fmt.Fprintf(&body, "<path class=%q d=\"M%.0f %.0fH%.0f\"/>\n", link, x-gap+elbow, y, x)
		}
		if r.State == "" {
			class = "absent"
		} else if r.isLHR() {
			class = "lhr"
		}
		fmt.Fprintf(&body, "<rect class=%q x=\"%.0f\" y=\"%.0f\" width=\"%.0f\" height=\"%.0f\" rx=\"5\"/>\n", class, x, y-boxHeight/2, box, boxHeight)
		text(x-gap+elbow+letter, y-letter, link, r.rate())
		text(x+margin/2, y-4, "name", r.Name)
		text(x+margin/2, y+12, "", r.summary())
		right = max(right, x+box)
	})
	bottom := 3*margin + count*rowHeight
	for _, f := range t.Findings {
		bottom += lineHeight
		text(margin, bottom, "fault", f.Text)
	}
	_, err := fmt.Fprintf(w, "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"%.0f\" height=\"%.0f\">\n<style>%s</style>\n<rect class=\"page\" width=\"100%%\" height=\"100%%\"/>\n%s</svg>\n",
		max(right, 1.3*width(t.title()))+margin, bottom+margin, style, &body)
	return err
}
