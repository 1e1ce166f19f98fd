package trace

import (
	"fmt"
	"strings"

	"github.com/coppice-net/coppice/internal/manage/show"
	"github.com/coppice-net/coppice/protocols/inet"
)

// A Box is a router as it is drawn, with the link above it. A router with two paths has a second
// box, with nothing below it.
type Box struct {
	Name    string
	Out, In string // the interfaces at the two ends of the link; either may be empty
	Rate    string
	Notes   string

	Depth  int
	Last   bool // of its parent's
	Second bool
	// Absent says that it has no route, or has not answered.
	Absent     bool
	LHR        bool
	Faulty     bool
	FaultyLink bool

	Children []*Box
	parent   *Box
}

// An Outline is the drawing of one leg.
type Outline struct {
	Title string
	// Boxes has each before those below it.
	Boxes []*Box
	// Off names the routers that are not on the tree.
	Off []string
}

func (l *Leg) channel() inet.Channel { return inet.Channel{Source: l.Source, Group: l.Group} }

// Outlines returns that of the channel, and then that of its spare leg if it has one.
func (t *Tree) Outlines() []Outline {
	outlines := []Outline{t.outline("")}
	if t.Spare != nil {
		outlines = append(outlines, t.Spare.outline("spare "))
	}
	return outlines
}

func (l *Leg) outline(prefix string) Outline {
	o := Outline{Title: prefix + l.channel().String()}
	for _, r := range l.Routers {
		switch {
		case r.up != nil:
		case r.onTree() || r.Unreachable != "":
			o.add(r, nil, nil)
		default:
			o.Off = append(o.Off, r.Name)
		}
	}
	return o
}

func (o *Outline) add(r *Router, by *link, parent *Box) {
	b := &Box{Name: r.Name, In: r.Incoming, Rate: r.rate(), Notes: r.summary(), Absent: r.State == "", LHR: r.isLHR(), Faulty: r.faulty, parent: parent}
	o.Boxes = append(o.Boxes, b)
	if by != nil {
		b.Out, b.In = by.out, by.in
		b.Depth, b.Last, b.FaultyLink = parent.Depth+1, by == by.from.down[len(by.from.down)-1], by.faulty
		parent.Children = append(parent.Children, b)
	}
	if by != nil && (r.Second != "" || r.Spare.Group.IsValid()) { // the route's own rate is that of both together
		b.Rate = r.rateOn(by.in)
	}
	if by != nil && by == r.secondUp {
		b.Second, b.Notes, b.LHR, b.Faulty = true, "second path", false, false
		return
	}
	for _, l := range r.down {
		o.add(l.to, l, b)
	}
}

func (r *Router) isLHR() bool { return r.Identity.IsValid() && r.lists(r.Identity) }

// rate describes the traffic on the router's incoming interface.
func (r *Router) rate() string {
	if r.State == "" {
		return ""
	}
	value := r.BitRate / 1e3
	unit := "kbit/s"
	for _, larger := range []string{"Mbit/s", "Gbit/s"} {
		if value >= 999.5 {
			value /= 1000
			unit = larger
		}
	}
	return fmt.Sprintf("%.0f pkt/s, %.3g %s", r.PacketRate, value, unit)
}

func (r *Router) rateOn(name string) string {
	received := r.received(name)
	if received == nil {
		return ""
	}
	return fmt.Sprintf("%.0f pkt/s", float64(received.outer())/r.Samples[len(r.Samples)-1].At.Sub(r.Samples[0].At).Seconds())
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
	if r.Health != nil {
		words = append(words, r.Health.Status)
	}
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
