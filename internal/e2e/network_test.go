package e2e

import (
	"bytes"
	"context"
	"encoding/json"
	"fmt"
	"net/netip"
	"os"
	"os/exec"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/openconfig/gnmi/proto/gnmi"
	"golang.org/x/sync/errgroup"

	"github.com/coppice-net/coppice/internal/lab"
	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/internal/manage/client"
	"github.com/coppice-net/coppice/internal/manage/show"
	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/inet"
)

// chain is the plainest topology with two routers.
const chain = `
routers: [r1, r2]
hosts: [src, tv]
links: [[src, r1], [r1, r2], [r2, tv]]
`

// single has one router.
const single = `
routers: [r1]
hosts: [src, tv]
links: [[src, r1], [r1, tv]]
`

// patience bounds every wait. It is shorter than PIM's periodic Join, so that
// nothing passes thanks to that. In the guest it must outlast FRR, which takes up
// to a minute to notice that a source's own tree delivers.
var patience = map[bool]time.Duration{false: 45 * time.Second, true: 3 * time.Minute}[os.Getenv(guestBinary) != ""]

// longestPause keeps polling from taking all of the guest's CPU.
var longestPause = map[bool]time.Duration{false: 200 * time.Millisecond, true: time.Second}[os.Getenv(guestBinary) != ""]

// rate is that of a stream, in packets a second.
var rate = map[bool]int{false: 500, true: 100}[os.Getenv(guestBinary) != ""]

// allSnooping names the variable that makes every test's LANs snoop.
const allSnooping = "COPPICE_SNOOPING"

// A network is a lab whose failures fail the test.
type network struct {
	*lab.Lab

	t       testing.TB
	frrPIDs map[string][]int
}

func start(tb testing.TB, topology string, args ...string) *network {
	tb.Helper()
	return startWith(tb, topology, lab.Options{Args: args})
}

// startPlain is for a test that is timed, or too much work for daemons with the race detector.
func startPlain(tb testing.TB, topology string) *network {
	tb.Helper()
	needRoot(tb)
	return startWith(tb, topology, lab.Options{Binary: coppice(tb)})
}

func startWith(tb testing.TB, topology string, o lab.Options) *network {
	tb.Helper()
	needRoot(tb)
	parsed, err := lab.Parse([]byte(topology))
	testkit.Must(tb, err)
	for _, link := range parsed.Links {
		link.Snooping = link.Snooping || os.Getenv(allSnooping) != "" && (link.Bridge || len(link.Nodes) > 2)
	}
	if o.Binary == "" {
		o.Binary = watchedCoppice(tb)
	}
	mode := xdpModeOf(tb)
	if mode != noXDP {
		mode.suit(parsed, &o)
	}
	l, err := lab.Start(tb.Context(), parsed, o)
	testkit.Must(tb, err)
	tb.Cleanup(func() {
		for name, d := range l.Daemons {
			err := d.Stop(sigterm)
			if err != nil || tb.Failed() {
				tb.Errorf("%s ended with %v, and logged:\n%s", name, err, d.Log())
			}
		}
		testkit.Must(tb, l.Close())
	})
	n := &network{Lab: l, t: tb, frrPIDs: map[string][]int{}}
	if mode != noXDP {
		n.useFastPath(mode)
	}
	return n
}

func bothFamilies(t *testing.T, test func(t *testing.T, f inet.Family)) {
	t.Helper()
	t.Parallel()
	for f := range inet.Families {
		t.Run(f.String(), func(t *testing.T) {
			t.Parallel()
			test(t, f)
		})
	}
}

// together runs cases that spend their time waiting, more at once than -parallel would.
func together[C any](t *testing.T, cases []C, test func(*testing.T, C)) {
	t.Helper()
	var running errgroup.Group
	running.SetLimit(4)
	for _, c := range cases {
		running.Go(func() error {
			t.Run(fmt.Sprint(c), func(t *testing.T) { test(t, c) })
			return nil
		})
	}
	testkit.Must(t, running.Wait())
}

func ssm(f inet.Family) netip.Addr {
	return netip.MustParseAddr([]string{"232.1.1.1", "ff3e::8000:1"}[f])
}
func asm(f inet.Family) netip.Addr { return netip.MustParseAddr([]string{"239.1.1.1", "ff0e::1"}[f]) }

// listeners is the shorthand of a family's membership protocol.
func listeners(f inet.Family) string { return []string{"IGMP", "MLD"}[f] }

func on(protocol, link, rest string) string {
	return fmt.Sprintf("%s/interfaces/interface[interface-id=%s]/%s", protocol, link, rest)
}

func (n *network) must(err error) {
	n.t.Helper()
	testkit.Must(n.t, err)
}

// await polls until a value is as wanted.
func await[T comparable](tb testing.TB, what string, want T, get func() T) {
	tb.Helper()
	for deadline, pause := time.Now().Add(patience), time.Millisecond; ; pause = min(pause*3/2, longestPause) {
		got := get()
		if got == want {
			return
		}
		if time.Now().After(deadline) {
			tb.Fatalf("%s: got %v, want %v", what, got, want)
		}
		time.Sleep(pause)
	}
}

func (n *network) command(node, program string, args ...string) (string, error) {
	var out bytes.Buffer
	ctx, cancel := context.WithTimeout(context.Background(), 4*patience)
	defer cancel()
	command := exec.CommandContext(ctx, program, args...)
	command.Stdout, command.Stderr = &out, &out
	err := n.Nodes[node].Do(command.Run)
	return out.String(), err
}

// ip runs iproute2 on a node.
func (n *network) ip(node, format string, args ...any) string {
	n.t.Helper()
	line := fmt.Sprintf(format, args...)
	out, err := n.command(node, "ip", strings.Fields(line)...)
	if err != nil {
		n.t.Fatalf("ip %s: %s", line, out)
	}
	return out
}

func (n *network) addr(node, link string, f inet.Family) netip.Addr {
	return n.Addr(node, n.Link(link), f).Addr()
}

func (n *network) subnet(link string, f inet.Family) netip.Prefix {
	return n.Addr(n.Link(link).Nodes[0], n.Link(link), f).Masked()
}

func (n *network) trySet(router string, pairs ...string) error {
	var edit client.Edit
	for pair := range slices.Chunk(pairs, 2) {
		edit.Update = append(edit.Update, client.Assignment{Path: pair[0], Value: pair[1]})
	}
	return n.Daemons[router].Client.Set(n.t.Context(), edit)
}

func (n *network) set(router string, pairs ...string) {
	n.t.Helper()
	n.must(n.trySet(router, pairs...))
}

func (n *network) unset(router string, paths ...string) {
	n.t.Helper()
	n.must(n.Daemons[router].Client.Set(n.t.Context(), client.Edit{Delete: paths}))
}

// get returns JSON with no quotes round it, or else nothing.
func (n *network) get(router, path string) string {
	text, _ := n.Daemons[router].Client.Get(n.t.Context(), path, gnmi.GetRequest_ALL)
	return strings.Trim(string(text), `"`)
}

func (n *network) number(router, path string) (value int) {
	_ = json.Unmarshal([]byte(n.get(router, path)), &value)
	return value
}

func (n *network) config(router string) string {
	n.t.Helper()
	text, err := n.Daemons[router].Client.Get(n.t.Context(), "/", gnmi.GetRequest_CONFIG)
	n.must(err)
	return string(text)
}

func (n *network) awaitValue(router, path, want string) {
	n.t.Helper()
	await(n.t, router+" "+path, want, func() string { return n.get(router, path) })
}

func (n *network) routes(router string) []show.Route {
	n.t.Helper()
	root, err := n.Daemons[router].Client.Fetch(n.t.Context(), show.RoutesPath)
	n.must(err)
	return show.Routes(root)
}

func routePath(c inet.Channel, rest string) string {
	return fmt.Sprintf("PIM/global/routes/route[group=%v][source=%v]/%s", c.Group, c.Source, rest)
}

// awaitRoute waits for a route to read "in>out,out STATE", or "none".
func (n *network) awaitRoute(router string, c inet.Channel, want string) {
	n.t.Helper()
	await(n.t, fmt.Sprint(router, " ", c), want, func() string {
		for _, r := range n.routes(router) {
			if r.Source == c.Source && r.Group == c.Group {
				return fmt.Sprintf("%s>%s %s", r.Incoming, strings.Join(r.Outgoing, ","), r.State)
			}
		}
		return "none"
	})
}

// sender opens a stream that sends only when told to.
func (n *network) sender(from string, group netip.Addr, size int) *traffic.Sender {
	n.t.Helper()
	s, err := n.Sender(&lab.Stream{From: from, Group: group, Rate: rate, Size: size})
	n.must(err)
	n.t.Cleanup(func() { _ = s.Close() })
	return s
}

func (n *network) stream(from string, group netip.Addr) *traffic.Sender {
	n.t.Helper()
	s := n.sender(from, group, 100)
	s.Start(n.t.Context())
	return s
}

type receiver struct {
	*traffic.Receiver

	t    testing.TB
	name string
}

func (n *network) join(node string, s *traffic.Sender, mode traffic.Mode) receiver {
	n.t.Helper()
	return n.joinOn(node, n.linkOf(node), s, mode)
}

func (n *network) linkOf(node string) string {
	at := slices.IndexFunc(n.Links, func(l *lab.Link) bool { return slices.Contains(l.Nodes, node) })
	return n.Links[at].Interface(node)
}

func (n *network) joinOn(node, link string, s *traffic.Sender, mode traffic.Mode) receiver {
	n.t.Helper()
	r := receiver{t: n.t, name: node + " on " + link}
	n.must(n.Nodes[node].Do(func() (err error) {
		r.Receiver, err = traffic.Join(s, link, mode)
		return err
	}))
	n.t.Cleanup(func() { r.Leave(0) })
	return r
}

// flows waits for more packets to arrive.
func (r receiver) flows() receiver {
	r.t.Helper()
	const more = 50
	r.gets(r.Tally().Received + more)
	return r
}

func (r receiver) gets(total uint64) {
	r.t.Helper()
	await(r.t, r.name+" receiving", total, func() uint64 { return min(r.Tally().Received, total) })
}

// leavesWhole checks that the stream came with each packet once, up to now.
func (r receiver) leavesWhole() {
	r.t.Helper()
	tally := r.Leave(patience)
	if tally.Received == 0 || tally.Lost > 0 || tally.Duplicated > 0 {
		r.t.Fatalf("%s got %+v, with %d before any gap", r.name, tally, r.Unbroken())
	}
}
