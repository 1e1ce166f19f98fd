package lab

import (
	"context"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strconv"
	"strings"
	"sync"
	"syscall"
	"time"

	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/internal/manage/show"
)

// A Result is what a receiver got between a join and its leave.
type Result struct {
	Variant  string `json:"variant,omitzero"`
	Receiver string `json:"receiver"`
	Stream   string `json:"stream"`
	traffic.Tally

	Outages []traffic.Outage `json:"outages,omitzero"`

	listening *traffic.Receiver
}

// Flawless reports whether the stream came, with each packet once.
func (r *Result) Flawless() bool { return r.Received > 0 && r.Lost == 0 && r.Duplicated == 0 }

// Cells implements [show.Row].
func (r *Result) Cells() []string {
	first := "never"
	if r.Received > 0 {
		first = fmt.Sprintf("%.1f ms", r.FirstPacket.Seconds()*1000)
	}
	count := func(n uint64) string { return strconv.FormatUint(n, 10) }
	cells := []string{r.Receiver, r.Stream, first, count(r.Received), count(r.Lost), count(r.Duplicated), r.outagesCell()}
	if r.Variant != "" {
		return slices.Insert(cells, 0, r.Variant)
	}
	return cells
}

func (r *Result) outagesCell() string {
	const limit = 4
	var lengths []string
	for _, o := range r.Outages[:min(len(r.Outages), limit)] {
		length := fmt.Sprintf("%.0f ms", o.Length.Seconds()*1000)
		lengths = append(lengths, length+show.Either(o.Unended, " and on", ""))
	}
	if len(r.Outages) > limit {
		lengths = append(lengths, "and more")
	}
	return strings.Join(lengths, ", ")
}

// PrintResults writes the results as a table.
func PrintResults(w io.Writer, results []*Result) error {
	header := []string{"VARIANT", "RECEIVER", "STREAM", "FIRST PACKET", "RECEIVED", "LOST", "DUPLICATED", "OUTAGES"}
	if len(results) == 0 || results[0].Variant == "" {
		header = header[1:]
	}
	return show.Print(w, header, results)
}

// grace is how long a receiver that leaves waits for the packets in flight.
const grace = 500 * time.Millisecond

type player struct {
	*Lab

	senders    map[string]*traffic.Sender
	poweredOff map[string]bool
	results    []*Result
	watchers   sync.WaitGroup

	mu       sync.Mutex
	progress io.Writer
	start    time.Time
}

// Play sends the streams and runs the events. It writes each event, and what the routers'
// telemetry reports, to progress. If ctx ends first it returns the results
// so far, and the error.
func (l *Lab) Play(ctx context.Context, progress io.Writer) ([]*Result, error) {
	return l.PlayOn(ctx, progress, func() {})
}

// PlayOn is [Lab.Play], with the streams going on after the last event until linger returns.
func (l *Lab) PlayOn(ctx context.Context, progress io.Writer, linger func()) ([]*Result, error) {
	p := &player{Lab: l, senders: map[string]*traffic.Sender{}, poweredOff: map[string]bool{}, results: []*Result{}, progress: progress, start: time.Now()}
	defer p.watchers.Wait()
	ctx, cancel := context.WithCancel(ctx)
	defer cancel()
	for name, s := range l.Streams {
		sender, err := l.Sender(s)
		if err != nil {
			return nil, fmt.Errorf("stream %s: %w", name, err)
		}
		defer sender.Close()
		sender.Start(ctx)
		p.senders[name] = sender
	}
	for name := range l.Daemons {
		p.watch(ctx, name)
	}
	err := p.run(ctx)
	if err == nil {
		linger()
	}
	for _, r := range p.results {
		r.leave()
	}
	return p.results, err
}

func (r *Result) leave() {
	if r.listening != nil {
		r.Tally = r.listening.Leave(grace)
		r.Outages = r.listening.Outages()
		r.listening = nil
	}
}

func (p *player) run(ctx context.Context) error {
	tick := time.Tick(time.Second)
	for _, e := range append(slices.Clone(p.Events), &Event{At: p.Duration}) {
		for due := time.After(time.Until(p.start.Add(e.At))); due != nil; {
			select {
			case <-ctx.Done():
				return context.Cause(ctx)
			case <-tick:
				p.printTallies()
			case <-due:
				due = nil
			}
		}
		if e.Verb == "" {
			break
		}
		p.say("event", e.String())
		if err := p.do(ctx, e); err != nil {
			return fmt.Errorf("%v: %w", e, err)
		}
	}
	return nil
}

func (p *player) do(ctx context.Context, e *Event) error {
	switch e.Verb {
	case Join, JoinAny:
		receiver, err := p.Join(e.Subject, p.senders[e.Object], e.mode())
		p.results = append(p.results, &Result{Variant: p.Variant.Name, Receiver: e.Subject, Stream: e.Object, listening: receiver})
		return err
	case Open:
		return p.open(e.Subject)
	case Leave, Close:
		for _, r := range p.results {
			if r.Receiver == e.Subject && (r.Stream == e.Object || e.Verb == Close) {
				r.leave()
			}
		}
	case Down, Up:
		return p.SetLink(p.Link(e.Subject), e.Verb == Up)
	case Cost:
		p.Link(e.Subject).Cost, _ = strconv.Atoi(e.Object)
		return p.Reroute()
	case Stop:
		return p.Daemons[e.Subject].Stop(syscall.SIGTERM)
	case Cut:
		return p.cutLink(p.Link(e.Subject), e.Object)
	case Mute:
		return p.Cut(p.Link(e.Subject), e.Object, Sending)
	case Mend:
		return p.Mend(p.Link(e.Subject))
	case Converge:
		return p.Converge()
	case PowerOff:
		p.poweredOff[e.Subject] = true
		return p.PowerOff(e.Subject)
	case Restart:
		return p.restart(ctx, e.Subject)
	}
	return nil
}

// cutLink cuts one node's end, or with no node the whole link.
func (p *player) cutLink(l *Link, node string) error {
	if node != "" {
		return p.Cut(l, node, BothWays)
	}
	var errs []error
	for _, node := range l.Nodes {
		errs = append(errs, p.Cut(l, node, Sending))
	}
	return errors.Join(errs...)
}

func (p *player) restart(ctx context.Context, node string) error {
	if p.poweredOff[node] {
		delete(p.poweredOff, node)
		if err := p.PowerOn(node); err != nil {
			return err
		}
	}
	if err := p.Daemons[node].Start(ctx); err != nil {
		return err
	}
	p.watch(ctx, node)
	return p.Plug(node)
}

func (p *player) open(name string) error {
	wanted := map[string]*traffic.Sender{}
	for _, stream := range p.wantedBy(p.Listeners[name]) {
		wanted[stream] = p.senders[stream]
	}
	receivers, err := p.Open(name, wanted)
	for _, stream := range slices.Sorted(maps.Keys(receivers)) {
		p.results = append(p.results, &Result{Variant: p.Variant.Name, Receiver: name, Stream: stream, listening: receivers[stream]})
	}
	return err
}

func (p *player) say(who, what string) {
	p.mu.Lock()
	defer p.mu.Unlock()
	fmt.Fprintf(p.progress, "%7.3fs  %-8s %s\n", time.Since(p.start).Seconds(), who, what)
}

func (p *player) printTallies() {
	for _, r := range p.results {
		if r.listening != nil {
			t := r.listening.Tally()
			p.say(r.Receiver, fmt.Sprintf("%s: %d received, %d lost, %d duplicated", r.Stream, t.Received, t.Lost, t.Duplicated))
		}
	}
}
