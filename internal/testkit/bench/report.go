package bench

import (
	"fmt"
	"html"
	"strconv"
	"strings"
)

// figure rounds to three digits.
func figure(v float64) string {
	rounded, _ := strconv.ParseFloat(strconv.FormatFloat(v, 'e', 2, 64), 64)
	return strconv.FormatFloat(rounded, 'f', -1, 64)
}

// Markdown gives each median with its range and the number of samples. With two whos it
// adds the ratio of the first to the second.
func (t *Table) Markdown() string {
	header := append([]string{t.Unit}, t.Whos...)
	if len(t.Whos) == 2 {
		header = append(header, "Ratio")
	}
	rows := []string{strings.Join(header, " | "), "---" + strings.Repeat(" | ---", len(header)-1)}
	for _, name := range t.Cases {
		cells := []string{name}
		for _, who := range t.Whos {
			switch c := t.Cell(name, who); c.Count {
			case 0:
				cells = append(cells, "")
			case 1:
				cells = append(cells, figure(c.Median))
			default:
				cells = append(cells, fmt.Sprintf("%s (%s to %s, n=%d)", figure(c.Median), figure(c.Least), figure(c.Most), c.Count))
			}
		}
		if len(t.Whos) == 2 {
			ratio := ""
			if theirs := t.Cell(name, t.Whos[1]).Median; theirs != 0 {
				ratio = figure(t.Cell(name, t.Whos[0]).Median / theirs)
			}
			cells = append(cells, ratio)
		}
		rows = append(rows, strings.Join(cells, " | "))
	}
	return fmt.Sprintf("## %s\n\n| %s |\n", t.Work, strings.Join(rows, " |\n| "))
}

// SVG draws each median as a bar, and its range as a line. Each case has a scale of its
// own, since they may be a thousand times apart.
func (t *Table) SVG() string {
	const width, left, longest, bar, gap = 900, 250, 400, 18, 14
	colours := []string{"#2a7d4f", "#9a9a9a", "#3b6ea5", "#c98a2b", "#8b5a9e", "#b5483f"}
	var body strings.Builder
	y := 46
	for _, name := range t.Cases {
		fmt.Fprintf(&body, `<text x="%d" y="%d" text-anchor="end">%s</text>`+"\n", left-10, y+13, html.EscapeString(name))
		var most float64
		for _, who := range t.Whos {
			most = max(most, t.Cell(name, who).Most)
		}
		x := func(v float64) float64 { return left + longest*max(v, 0)/max(most, 1e-12) }
		for n, who := range t.Whos {
			if c := t.Cell(name, who); c.Count > 0 {
				fmt.Fprintf(&body, `<rect x="%d" y="%d" width="%.1f" height="%d" fill="%s"/>`, left, y, x(c.Median)-left, bar-3, colours[n%len(colours)])
				fmt.Fprintf(&body, `<path d="M%.1f %dH%.1f" stroke="black"/>`, x(c.Least), y+bar/2-1, x(c.Most))
				fmt.Fprintf(&body, `<text x="%.1f" y="%d">%s, %s</text>`+"\n", x(c.Most)+6, y+13, figure(c.Median), html.EscapeString(who))
				y += bar
			}
		}
		y += gap
	}
	return fmt.Sprintf(`<svg xmlns="http://www.w3.org/2000/svg" width="%d" height="%d" font-family="sans-serif" font-size="13">
<rect width="100%%" height="100%%" fill="white"/>
<text x="12" y="24" font-size="16">%s (%s)</text>
%s</svg>
`, width, y, html.EscapeString(t.Work), html.EscapeString(t.Unit), body.String())
}
