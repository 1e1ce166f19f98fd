package lab

import (
	"cmp"
	"errors"
	"fmt"
	"slices"
	"strconv"
	"strings"
	"time"

	"go.yaml.in/yaml/v3"

	"github.com/coppice-net/coppice/internal/lab/traffic"
)

// A Verb is what an event does.
type Verb string

// The verbs.
const (
	Join    Verb = "join"     // NODE STREAM, naming its source
	JoinAny Verb = "join-any" // NODE STREAM, asking for any source of its group
	Leave   Verb = "leave"    // NODE STREAM
	Open    Verb = "open"     // LISTENER
	Close   Verb = "close"    // LISTENER
	Down    Verb = "down"     // LINK
	Up      Verb = "up"       // LINK
	Cost    Verb = "cost"     // LINK NUMBER
	Stop    Verb = "stop"     // ROUTER
	Restart Verb = "start"    // ROUTER

	// These give no signal.
	Cut      Verb = "cut"       // LINK, or LINK NODE for that node's end alone
	Mute     Verb = "mute"      // LINK NODE, which then hears but is not heard
	Mend     Verb = "mend"      // LINK
	PowerOff Verb = "power-off" // ROUTER, until it starts
	Converge Verb = "converge"  // the unicast routes notice those faults
)

// An Event is a line such as "2s join viewer news".
type Event struct {
	At              time.Duration
	Verb            Verb
	Subject, Object string

	line int
}

func (e *Event) String() string {
	return strings.TrimSpace(fmt.Sprint(e.Verb, " ", e.Subject, " ", e.Object))
}

func (e *Event) mode() traffic.Mode {
	if e.Verb == JoinAny {
		return traffic.AnySource
	}
	return traffic.Named
}

// UnmarshalYAML splits the line into its words.
func (e *Event) UnmarshalYAML(doc *yaml.Node) (err error) {
	words := strings.Fields(doc.Value)
	if len(words) == 2 && Verb(words[1]) == Converge {
		words = append(words, "")
	}
	if len(words) < 3 || len(words) > 4 {
		return errorAt(doc.Line, `an event is a time, a verb and what it acts on, like "2s join viewer news"`)
	}
	*e = Event{Verb: Verb(words[1]), Subject: words[2], Object: strings.Join(words[3:], ""), line: doc.Line}
	e.At, err = time.ParseDuration(words[0])
	if err != nil || e.At < 0 {
		return errorAt(doc.Line, "%q is not a time, like 2s or 500ms", words[0])
	}
	return nil
}

func (t *Topology) checkEvents() error {
	if slices.Contains(t.Events, nil) {
		return errorAt(t.lineOf("events"), "an event is empty")
	}
	slices.SortStableFunc(t.Events, func(a, b *Event) int { return cmp.Compare(a.At, b.At) })
	active := map[[2]string]bool{} // who listens, and which routers are stopped
	var last time.Duration
	for _, e := range t.Events {
		if err := t.checkEvent(e, active); err != nil {
			return errorAt(e.line, "%w", err)
		}
		last = e.At
	}
	t.Duration = cmp.Or(t.Duration, last+2*time.Second)
	if t.Duration < last {
		return errorAt(t.lineOf("duration"), "the duration ends before the last event, at %v", last)
	}
	return nil
}

func (t *Topology) checkEvent(e *Event, active map[[2]string]bool) error {
	key := [2]string{e.Subject, e.Object}
	switch e.Verb {
	case Join, JoinAny, Leave:
		joins := e.Verb != Leave
		switch {
		case !t.hasAddress(e.Subject):
			return fmt.Errorf("%q is neither a router nor a host", e.Subject)
		case t.Streams[e.Object] == nil:
			return fmt.Errorf("there is no stream %q", e.Object)
		case active[key] == joins:
			return fmt.Errorf("%s must join and leave %s by turns", e.Subject, e.Object)
		}
	case Open, Close:
		key[1] = string(Open)
		if t.Listeners[e.Subject] == nil || e.Object != "" {
			return fmt.Errorf("%s takes the name of a listener", e.Verb)
		} else if active[key] == (e.Verb == Open) {
			return fmt.Errorf("%s must open and close by turns", e.Subject)
		}
	case Stop, PowerOff, Restart:
		if !slices.Contains(t.Managed(), e.Subject) || e.Object != "" {
			return fmt.Errorf("%s takes the name of a router", e.Verb)
		} else if active[key] == (e.Verb != Restart) {
			return fmt.Errorf("%s must stop and start by turns", e.Subject)
		}
	case Down, Up, Cost, Cut, Mute, Mend:
		return t.checkLinkEvent(e)
	case Converge:
		if e.Subject != "" {
			return errors.New("converge takes nothing")
		}
	default:
		return fmt.Errorf("unknown verb %q; there is join, join-any, leave, open, close, down, up, cost, cut, mute, mend, converge, stop, power-off and start", e.Verb)
	}
	active[key] = !active[key]
	return nil
}

func (t *Topology) checkLinkEvent(e *Event) error {
	l := t.Link(e.Subject)
	cost, _ := strconv.Atoi(e.Object)
	switch {
	case l == nil:
		return fmt.Errorf("there is no link %q; one without a name is called after its nodes, like %s", e.Subject, t.Links[0].Name)
	case (e.Verb == Cut || e.Verb == Mute) && l.isBundle():
		return fmt.Errorf("%s is a bundle; %s its members", l.Name, e.Verb)
	case e.Verb == Mute, e.Verb == Cut && e.Object != "":
		if !slices.Contains(l.Nodes, e.Object) {
			return fmt.Errorf("%s takes a link and one of its nodes: %s", e.Verb, strings.Join(l.Nodes, ", "))
		}
	case e.Verb == Cost && cost < 1, e.Verb != Cost && e.Object != "":
		return errors.New("cost takes a link and a number from 1; down, up and mend take a link")
	}
	return nil
}
