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
	`path{fill:none;stroke:#52606d;stroke-width:1.5}path.fault,rect.fault{stroke:#c81e1e;stroke-width:3}text.fault{fill:#c81e1e}`

func width(text string) float64 { return letter * float64(utf8.RuneCountInString(show.Plain(text))) }

// place gives each leaf a row, and puts a router midway between its children.
func place(boxes []*Box) (rows map[*Box]float64, count float64) {
	rows = map[*Box]float64{}
	for _, b := range boxes {
		if len(b.Children) == 0 {
			rows[b] = count
			count++
		}
	}
	for _, b := range slices.Backward(boxes) {
		if below := b.Children; len(below) > 0 {
			rows[b] = (rows[below[0]] + rows[below[len(below)-1]]) / 2
		}
	}
	return rows, count
}

// WriteSVG draws the tree from left to right.
func (t *Tree) WriteSVG(w io.Writer) error {
	var box, gap, right float64
	boxes := t.boxes()
	for _, b := range boxes {
		box = max(box, width(b.Name)+margin, width(b.Notes)+margin)
		gap = max(gap, width(b.Rate)+2*elbow)
	}
	rows, count := place(boxes)
	middle := func(b *Box) float64 { return 3*margin + boxHeight/2 + rows[b]*rowHeight }
	var body strings.Builder
	text := func(x, y float64, class, content string) {
		fmt.Fprintf(&body, "<text x=\"%.0f\" y=\"%.0f\" class=%q>%s</text>\n", x, y, class, html.EscapeString(show.Plain(content)))
		right = max(right, x+width(content))
	}
	text(margin, 1.6*margin, "title", t.channel().String())
	for _, b := range boxes {
		x := margin + gap + float64(b.Depth)*(box+gap)
		y := middle(b)
		link := "rate"
		class := ""
		if b.FaultyLink {
			link = "fault"
		}
		switch {
		case b.parent != nil:
			fmt.Fprintf(&body, "<path class=%q d=\"M%.0f %.0fh%.0fV%.0fH%.0f\"/>\n", link, x-gap, middle(b.parent), elbow, y, x)
		case !b.Absent:
			fmt.Fprintf(&body, "<path class=%q d=\"M%.0f %.0fH%.0f\"/>\n", link, x-gap+elbow, y, x)
		}
		if b.Absent || b.Second {
			class = "absent"
		} else if b.LHR {
			class = "lhr"
		}
		if b.Faulty {
			class += " fault"
		}
		fmt.Fprintf(&body, "<rect class=%q x=\"%.0f\" y=\"%.0f\" width=\"%.0f\" height=\"%.0f\" rx=\"5\"/>\n", class, x, y-boxHeight/2, box, boxHeight)
		text(x-gap+elbow+letter, y-letter, link, b.Rate)
		text(x+margin/2, y-4, "name", b.Name)
		text(x+margin/2, y+12, "", b.Notes)
		right = max(right, x+box)
	}
	bottom := 3*margin + count*rowHeight
	for _, f := range t.Findings {
		bottom += lineHeight
		text(margin, bottom, "fault", f.Text)
	}
	_, err := fmt.Fprintf(w, "<svg xmlns=\"http://www.w3.org/2000/svg\" width=\"%.0f\" height=\"%.0f\">\n<style>%s</style>\n<rect class=\"page\" width=\"100%%\" height=\"100%%\"/>\n%s</svg>\n",
		max(right, 1.3*width(t.channel().String()))+margin, bottom+margin, style, &body)
	return err
}
