package web

import (
	"bytes"
	"cmp"
	"embed"
	"html/template"
	"net/http"
	"net/netip"
	"net/url"
	"slices"
	"strconv"
	"strings"
	"time"

	"github.com/coppice-net/coppice/cmd/coppice/internal/trace"
	"github.com/coppice-net/coppice/internal/manage/show"
	"github.com/coppice-net/coppice/protocols/inet"
)

//go:embed pages static
var files embed.FS

const (
	rowsInPage, eventsInPage, eventsOfChannel = 50, 200, 30
	maxAlarms                                 = 500
)

// A page has what the templates use. Each view fills in its own part.
type page struct {
	View, Title string
	Query       url.Values
	Now         time.Time
	Routers     []routerState
	Alarms      []routerAlarm
	Mistake     string // in the query

	Channels       selection
	Page, LastPage int

	Key     inet.Channel
	Channel *row
	Tree    *trace.Tree

	Events []routerEvent
}

type routerAlarm struct {
	show.Alarm

	Router string
	Stale  bool
}

// Link returns the page that tells more.
func (a routerAlarm) Link() string {
	source, group, isChannel := strings.Cut(strings.Trim(a.Resource, "()"), ",")
	switch {
	case isChannel:
		return "/channel?" + url.Values{"source": {source}, "group": {group}}.Encode()
	case strings.HasPrefix(a.Type, "STREAM_"):
		return "/"
	default:
		return "/routers"
	}
}

type routerEvent struct {
	show.Event

	Router, Name string
}

// Channel returns the one that it concerns.
func (e routerEvent) Channel() inet.Channel { return inet.Channel{Source: e.Source, Group: e.Group} }

func (s *site) handler() http.Handler {
	mux := http.NewServeMux()
	for _, name := range []string{"style.css", "refresh.js", "icon.svg"} {
		mux.Handle("GET /static/"+name, http.FileServerFS(files))
	}
	mux.Handle("GET /{$}", s.view("channels", "Channels", s.fillChannels))
	mux.Handle("GET /channel", s.view("channel", "Channel", s.fillChannel))
	mux.Handle("GET /routers", s.view("routers", "Routers", func(*page) {}))
	mux.Handle("GET /alarms", s.view("alarms", "Alarms", func(*page) {}))
	mux.Handle("GET /events", s.view("events", "Events", s.fillEvents))
	return mux
}

func (s *site) view(name, title string, fill func(*page)) http.HandlerFunc {
	layout := template.Must(template.New("layout.html").Funcs(functions).ParseFS(files, "pages/layout.html", "pages/parts.html", "pages/"+name+".html"))
	return func(w http.ResponseWriter, r *http.Request) {
		p := &page{View: name, Title: title, Query: r.URL.Query(), Now: time.Now()}
		s.fillRouters(p)
		fill(p)
		var text bytes.Buffer
		if err := layout.Execute(&text, p); err != nil {
			http.Error(w, err.Error(), http.StatusInternalServerError)
			return
		}
		w.Header().Set("Content-Type", "text/html; charset=utf-8")
		if p.Mistake != "" {
			w.WriteHeader(http.StatusBadRequest)
		}
		_, _ = text.WriteTo(w) // the browser has gone
	}
}

func (s *site) fillRouters(p *page) {
	for _, r := range s.routers {
		state := r.snapshot()
		p.Routers = append(p.Routers, state)
		for _, a := range state.Alarms {
			p.Alarms = append(p.Alarms, routerAlarm{Alarm: a, Router: state.Name, Stale: state.Failure != ""})
		}
	}
	slices.SortStableFunc(p.Alarms, func(a, b routerAlarm) int { return a.Compare(b.Alarm) })
}

// WorstAlarms returns as many as a page has room for.
func (p *page) WorstAlarms() []routerAlarm { return p.Alarms[:min(len(p.Alarms), maxAlarms)] }

func (s *site) fillChannels(p *page) {
	asked, _ := strconv.ParseUint(p.Query.Get("page"), 10, 16)
	choose := func(page int) {
		p.Page = page
		p.Channels = s.channels.choose(p.Query.Get("q"), status(p.Query.Get("status")), (page-1)*rowsInPage, rowsInPage)
		p.LastPage = max(1, (p.Channels.Total+rowsInPage-1)/rowsInPage)
	}
	choose(max(1, int(asked)))
	if p.Page > p.LastPage {
		choose(p.LastPage)
	}
}

func (s *site) fillChannel(p *page) {
	group, _ := netip.ParseAddr(p.Query.Get("group"))
	source, _ := netip.ParseAddr(p.Query.Get("source"))
	p.Key = inet.Channel{Source: source, Group: group}
	if text := p.Query.Get("source"); text == "*" || text == "" {
		p.Key = inet.AnySource(group)
	}
	if !inet.IsRoutableGroup(group) || !p.Key.Source.IsValid() || p.Key.Source.Is4() != group.Is4() || group.Zone()+source.Zone() != "" {
		p.Mistake = "This is not a channel. It needs a group, and a source of the same family or none."
		return
	}
	p.Title = p.Key.String()
	p.Channel = s.channels.find(p.Key)
	if p.Channel != nil {
		p.Title = cmp.Or(p.Channel.Name, p.Title)
	}
	p.Tree = s.trees.get(p.Key)
	p.Events = s.events(eventsOfChannel, func(e routerEvent) bool { return e.Concerns(p.Key) })
}

func (s *site) fillEvents(p *page) {
	until, err := show.ParseMoment(p.Query.Get("until"), p.Now, p.Now)
	if err != nil {
		p.Mistake = err.Error() + "."
		return
	}
	if until.Equal(until.Truncate(time.Minute)) && !until.IsZero() { // 20:14 means all of that minute
		until = until.Add(time.Minute)
	}
	words := strings.Fields(strings.ToLower(p.Query.Get("q")))
	p.Events = s.events(eventsInPage, func(e routerEvent) bool {
		if !until.IsZero() && e.Time.After(until) {
			return false
		}
		return len(words) == 0 || hasAll(e.searchText(), words)
	})
}

func (e routerEvent) searchText() string {
	subject := "router"
	if e.Group.IsValid() {
		subject = e.Channel().String()
	}
	return strings.ToLower(strings.Join([]string{e.Router, e.Name, subject, e.Kind, e.Text}, " "))
}

func hasAll(text string, words []string) bool {
	return !slices.ContainsFunc(words, func(word string) bool { return !strings.Contains(text, word) })
}

// events returns the latest first.
func (s *site) events(most int, wanted func(routerEvent) bool) (events []routerEvent) {
	nameOf := s.channels.names()
	for _, r := range s.routers {
		place := func(e show.Event) routerEvent {
			return routerEvent{Event: e, Router: r.Name, Name: nameOf(inet.Channel{Source: e.Source, Group: e.Group})}
		}
		for _, e := range r.events.latest(most, func(e show.Event) bool { return wanted(place(e)) }) {
			events = append(events, place(e))
		}
	}
	slices.SortFunc(events, func(a, b routerEvent) int { return b.Compare(a.Event) })
	return events[:min(most, len(events))]
}
