package alarm

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
)

const (
	// The alarms of one type are folded into one if an interface has more than maxByInterface,
	// or if the router would still have more than maxByType. They unfold at half of that.
	maxByInterface, maxByType = 10, 100
	// recount is how often the count of a folded alarm may change.
	recount = time.Second

	// Everywhere is the resource of an alarm that stands for the streams of many interfaces.
	Everywhere = "all interfaces"
)

// A Board turns conditions into alarms. The zero value is empty.
type Board struct {
	streams [StreamTypes]streamFaults
	others  map[Key]*condition

	shown     map[Key]Alarm
	recounted engine.Instant
}

// A condition is a fault of something other than a stream.
type condition struct {
	text, link string
	asserted   bool // since the last flush
	latch      Latch
}

// streamFaults are those of one type, by the interface that is to blame.
type streamFaults struct {
	byLink map[string]*crowd
	folded bool
}

type crowd struct {
	texts  map[inet.Channel]string
	folded bool
}

// Assert says that a condition holds now. The streams that come by the link, if there is one, may suffer from it.
func (b *Board) Assert(key Key, link, text string) {
	if b.others == nil {
		b.others = map[Key]*condition{}
	}
	if b.others[key] == nil {
		b.others[key] = &condition{}
	}
	c := b.others[key]
	c.text, c.link, c.asserted = text, link, true
}

// Raise notes a fault of a stream, until [Board.Clear] is called with the same link.
func (b *Board) Raise(t Type, c inet.Channel, link, text string) {
	faults := &b.streams[t]
	if faults.byLink == nil {
		faults.byLink = map[string]*crowd{}
	}
	if faults.byLink[link] == nil {
		faults.byLink[link] = &crowd{texts: map[inet.Channel]string{}}
	}
	faults.byLink[link].texts[c] = text
}

// Clear ends a fault of a stream.
func (b *Board) Clear(t Type, c inet.Channel, link string) {
	faults := &b.streams[t]
	delete(faults.byLink[link].texts, c)
	if len(faults.byLink[link].texts) == 0 {
		delete(faults.byLink, link)
	}
}

// A Change is an alarm that has been raised or altered, or, with no state, one that has gone.
type Change struct {
	engine.Change[Key, Alarm]

	Channel inet.Channel // as in the alarm
	New     bool
	// Folded says of an alarm that has gone that its fault has not: other alarms now stand for it.
	Folded bool
}

// Flush returns the changes, with causes before their effects.
func (b *Board) Flush(now engine.Instant, clearAfter time.Duration) (changes []Change) {
	wanted := map[Key]Alarm{}
	causes := b.addConditions(now, clearAfter, wanted)
	for t := range StreamTypes {
		b.streams[t].add(t, causes, wanted)
	}
	mayRecount := now.Sub(b.recounted) >= recount
	if mayRecount {
		b.recounted = now
	}
	for key, next := range wanted {
		old, shown := b.shown[key]
		next.Raised = now
		if shown {
			next.Raised = old.Raised
		}
		if shown && next.Streams != old.Streams && !mayRecount {
			next = old
		}
		wanted[key] = next
		if next != old {
			changes = append(changes, Change{Change: engine.Change[Key, Alarm]{Key: key, State: &next}, New: !shown, Channel: next.Channel})
		}
	}
	for key, old := range b.shown {
		if _, stays := wanted[key]; !stays {
			changes = append(changes, Change{Change: engine.Change[Key, Alarm]{Key: key}, Folded: b.lasts(key, old), Channel: old.Channel})
		}
	}
	b.shown = wanted
	slices.SortFunc(changes, func(a, b Change) int { return compareKeys(a.Key, b.Key) })
	return changes
}

func compareKeys(a, b Key) int {
	rank := func(t Type) Type { return (t + Types - StreamTypes) % Types }
	return cmp.Or(cmp.Compare(rank(a.Type), rank(b.Type)), cmp.Compare(a.Resource, b.Resource))
}

// addConditions returns the text of the likeliest cause on each link.
func (b *Board) addConditions(now engine.Instant, clearAfter time.Duration, wanted map[Key]Alarm) (causes map[string]string) {
	causes = map[string]string{}
	for _, key := range slices.SortedFunc(maps.Keys(b.others), compareKeys) {
		c := b.others[key]
		c.latch.Follow(now, c.asserted, clearAfter)
		c.asserted = false
		if !c.latch.IsSet() {
			delete(b.others, key)
			continue
		}
		a := Alarm{Text: c.text, Severity: types[key.Type].severity}
		if c.link != "" {
			causes[c.link] = cmp.Or(causes[c.link], c.text)
		}
		if c.link != "" && b.streams[Silent].byLink[c.link] != nil {
			a.Severity = Critical
		}
		wanted[key] = a
	}
	return causes
}

func folds(count, limit int, folded bool) bool { return count > limit || folded && count > limit/2 }

func (f *streamFaults) add(t Type, causes map[string]string, wanted map[Key]Alarm) {
	alarms, streams := 0, 0
	for _, c := range f.byLink {
		c.folded = folds(len(c.texts), maxByInterface, c.folded)
		streams += len(c.texts)
		alarms++
		if !c.folded {
			alarms += len(c.texts) - 1
		}
	}
	add := func(resource, text, cause string, streams int, c inet.Channel) {
		if cause != "" {
			text += "; " + cause
		}
		wanted[Key{t, resource}] = Alarm{Text: text, Severity: types[t].severity, Streams: streams, Channel: c}
	}
	f.folded = folds(alarms, maxByType, f.folded)
	if f.folded {
		add(Everywhere, fmt.Sprintf("%d streams, from %d interfaces, %s", streams, len(f.byLink), types[t].plural), "", streams, inet.Channel{})
		return
	}
	for link, c := range f.byLink {
		if c.folded {
			add(nameOf(link), fmt.Sprintf("%d streams from %s %s", len(c.texts), nameOf(link), types[t].plural), causes[link], len(c.texts), inet.Channel{})
			continue
		}
		for channel, text := range c.texts {
			add(channel.String(), text, causes[link], 1, channel)
		}
	}
}

func nameOf(link string) string { return cmp.Or(link, "no interface") }

// lasts reports whether some stream that an alarm stood for still has its fault.
func (b *Board) lasts(key Key, a Alarm) bool {
	if key.Type >= StreamTypes {
		return false
	}
	for link, crowd := range b.streams[key.Type].byLink {
		_, has := crowd.texts[a.Channel]
		if has || key.Resource == Everywhere || key.Resource == nameOf(link) {
			return true
		}
	}
	return false
}
