package web

import (
	"fmt"
	"html/template"
	"maps"
	"math"
	"net/url"
	"slices"
	"time"

	"github.com/coppice-net/coppice/cmd/coppice/internal/trace"
	"github.com/coppice-net/coppice/protocols/inet"
)

var functions = template.FuncMap{
	"statuses": func() []status { return statuses },
	"status":   func(name string) status { return status(name) },
	"bits":     bits,
	"count":    count,
	"clock":    func(t time.Time) string { return t.Format(time.TimeOnly) },
	"age":      func(t time.Time) string { return time.Since(t).Truncate(time.Second).String() },
	"add":      func(a, b int) int { return a + b },
	"link":     channelLink,
	"query":    withQuery,
	"roots":    roots,
}

func bits(rate float64) string {
	unit := "bit/s"
	for _, larger := range []string{"kbit/s", "Mbit/s", "Gbit/s"} {
		if rate >= 999.5 {
			rate, unit = rate/1000, larger
		}
	}
	return fmt.Sprintf("%.3g %s", rate, unit)
}

// count rounds up, so that a little loss is not shown as none.
func count(perSecond float64) string { return fmt.Sprintf("%.0f", math.Ceil(perSecond)) }

func channelLink(c inet.Channel) string {
	query := url.Values{"group": {c.Group.String()}}
	if !c.IsAnySource() {
		query.Set("source", c.Source.String())
	}
	return "/channel?" + query.Encode()
}

// withQuery returns the first page's address with one parameter changed, from the first page of rows on.
func withQuery(query url.Values, name, value string) string {
	query = maps.Clone(query)
	query.Del("page")
	query.Del(name)
	if value != "" {
		query.Set(name, value)
	}
	return "/?" + query.Encode()
}

func roots(o trace.Outline) []*trace.Box {
	return slices.DeleteFunc(slices.Clone(o.Boxes), func(b *trace.Box) bool { return b.Depth > 0 })
}
