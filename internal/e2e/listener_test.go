package e2e

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net"
	"net/netip"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"sync"
	"syscall"
	"testing"

	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/internal/shared/enrol"
	"github.com/coppice-net/coppice/listener"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

// desk has a daemon on the host pc, which the unused listener brings about.
const desk = `
routers: [r1]
hosts: [s1, s2, s3, pc]
links: [{name: studio, nodes: [r1, s1, s2, s3]}, {name: lan, nodes: [r1, pc]}]
streams: {unused: {from: s1, group: 232.9.9.9}}
listeners: {unused: {on: pc, include: [unused]}}
`

// A program is a listener whose calls are made in its node's namespace.
type program struct {
	n    *network
	node string
	l    *listener.Listener
}

func (p program) do(call func() error) program {
	p.n.t.Helper()
	p.n.must(p.n.Nodes[p.node].Do(call))
	return p
}

func (p program) include(senders ...*traffic.Sender) {
	p.do(func() error { return p.l.Include(sourcesOf(senders...)...) })
}

func (p program) exclude(senders ...*traffic.Sender) {
	p.do(func() error { return p.l.Exclude(sourcesOf(senders...)...) })
}

func (p program) hint(tree listener.Tree) program {
	return p.do(func() error { return p.l.Hint(tree) })
}

// open returns a listener for the senders' group, and a receiver for each.
func (n *network) open(node string, senders ...*traffic.Sender) (p program, receivers []receiver) {
	n.t.Helper()
	var l *listener.Listener
	n.must(n.Nodes[node].Do(func() (err error) {
		l, err = listener.Open(n.linkOf(node), netip.AddrPortFrom(senders[0].Group, traffic.Port))
		return err
	}))
	n.t.Cleanup(func() { _ = l.Close() })
	n.must(l.Dual())
	named := map[string]*traffic.Sender{}
	for _, s := range senders {
		named[s.Source.String()] = s
	}
	shared := traffic.Share(l, named)
	for _, s := range senders {
		receivers = append(receivers, receiver{Receiver: shared[s.Source.String()], t: n.t, name: fmt.Sprint(node, " from ", s.Source)})
	}
	return program{n, node, l}, receivers
}

// awaitRecords waits for the two records at a path. With nil there is no EXCLUDE record.
func (n *network) awaitRecords(node, path string, include, excluded []netip.Addr) {
	n.t.Helper()
	await(n.t, node+" "+path, fmt.Sprint(include, excluded != nil, excluded), func() string {
		var got struct {
			Include, Excluded []netip.Addr
			HasExclude        bool `json:"has-exclude"`
		}
		_ = json.Unmarshal([]byte(strings.NewReplacer("coppice-membership:", "", "coppice-proxy:", "").Replace(n.get(node, path))), &got)
		return fmt.Sprint(got.Include, got.HasExclude, got.Excluded)
	})
}

func sourcesOf(senders ...*traffic.Sender) []netip.Addr {
	addrs := []netip.Addr{}
	for _, s := range senders {
		addrs = append(addrs, s.Source)
	}
	return addrs
}

// reports returns the version 3 reports, each cut down to one group's records.
func (t *tap) reports(group netip.Addr) (reports [][]wire.Record) {
	for _, frame := range t.matching(wire.Carries) {
		d, _ := frame.Datagram()
		m, _ := wire.Decode(d)
		report, _ := m.(wire.Report)
		if records := slices.DeleteFunc(report.Records, func(r wire.Record) bool { return r.Group != group }); len(records) > 0 {
			reports = append(reports, records)
		}
	}
	return reports
}

func TestProgramsOnOneHostShareOneState(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := start(t, desk)
		n.set("r1", on(listeners(f), "lan", "config/fast-leave"), "true")
		n.set("pc", on(listeners(f), "lan", "proxy/config/record-format"), "DUAL")
		s1, s2, s3, access := n.stream("s1", asm(f)), n.stream("s2", asm(f)), n.stream("s3", asm(f)), n.tap("r1", "lan")
		atRouter := groupPath(f, asm(f), "records/state")

		both, others := n.open("pc", s1, s2, s3)
		both.exclude(s1, s3)
		n.awaitRecords("r1", atRouter, nil, sourcesOf(s1, s3))
		others[1].flows()
		n.awaitRoute("r1", s1.Channel, "studio> CONNECTED")
		named, got := n.open("pc", s1, s2)
		named.include(s1)
		got[0].flows()
		n.awaitRecords("r1", atRouter, sourcesOf(s1), sourcesOf(s1, s3))
		others[1].flows()
		access.silent(s3)
		if got[1].Tally().Received+others[0].Tally().Received > 0 {
			t.Error("a socket got a source that only the other wants")
		}

		plain := n.join("pc", s3, traffic.Named).flows() // through the kernel alone
		plain.leavesWhole()
		n.awaitRecords("r1", atRouter, sourcesOf(s1), sourcesOf(s1, s3))
		both.do(both.l.DeleteExclude)
		n.awaitRecords("r1", atRouter, sourcesOf(s1), nil)
		access.silent(s2)
		got[0].flows().leavesWhole()
		for _, records := range access.reports(asm(f)) {
			if slices.ContainsFunc(records, func(r wire.Record) bool { return r.Type.IsStandardChange() }) {
				t.Error("the kernel's report got out:", records)
			}
		}

		// What the kernel needs for the link itself still gets out.
		local := netip.MustParseAddr([]string{"224.0.0.251", "ff02::fb"}[f])
		n.ip("pc", "address add %v dev lan autojoin", local)
		await(t, "the report of a group of the link", true, func() bool { return len(access.reports(local)) > 0 })
	})
}

// A process is a coppice command that runs beside the test, without privileges.
type process struct {
	*exec.Cmd

	mu       sync.Mutex
	out, log bytes.Buffer
}

func (p *process) Write(b []byte) (int, error) {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.log.Write(b)
}

func (p *process) progress() string {
	p.mu.Lock()
	defer p.mu.Unlock()
	return p.log.String()
}

// spawn runs coppice with no privileges.
func (n *network) spawn(node, format string, args ...any) *process {
	n.t.Helper()
	const nobody = 65534
	p := n.process(format, args...)
	p.Stdout, p.SysProcAttr = &p.out, &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}
	return n.launch(node, p)
}

func (n *network) process(format string, args ...any) *process {
	p := &process{Cmd: exec.CommandContext(n.t.Context(), watchedCoppice(n.t), strings.Fields(fmt.Sprintf(format, args...))...)}
	p.Stdout, p.Stderr = p, p
	return p
}

func (p *process) says(tb testing.TB, pattern string) {
	tb.Helper()
	await(tb, p.Args[1]+" saying "+pattern, "", func() string {
		if said := p.progress(); !regexp.MustCompile(pattern).MatchString(said) {
			return "only:\n" + said
		}
		return ""
	})
}

func (n *network) launch(node string, p *process) *process {
	n.t.Helper()
	n.must(n.Nodes[node].Do(p.Start))
	n.t.Cleanup(func() { _ = p.Wait() })
	return p
}

func TestListenOutlivesTheDaemonAndIsCleanedUpAfter(t *testing.T) {
	bothFamilies(t, func(t *testing.T, f inet.Family) {
		n := start(t, desk)
		n.set("r1", on(listeners(f), "lan", "config/fast-leave"), "true")
		s1, s2 := n.addr("s1", "studio", f), n.addr("s2", "studio", f)
		atHost := on(listeners(f), "lan", fmt.Sprintf("host/memberships/membership[group=%v]/state", asm(f)))
		listen := n.spawn("pc", "listen -i lan %v --include %v --exclude %v --strict --json", asm(f), s1, s2)
		n.awaitRecords("r1", groupPath(f, asm(f), "records/state"), []netip.Addr{s1}, []netip.Addr{s2})
		send := n.spawn("s1", "send -i studio %v --rate 200", asm(f))
		ticks := func() {
			t.Helper()
			before := strings.Count(listen.progress(), "0 lost, 0 duplicated")
			await(t, "the next line of listen", true, func() bool { return strings.Count(listen.progress(), "0 lost, 0 duplicated") > before })
		}
		ticks()
		for _, signal := range []syscall.Signal{sigterm, syscall.SIGKILL} {
			n.restart("pc", signal)
			n.awaitRecords("pc", atHost, []netip.Addr{s1}, []netip.Addr{s2})
			ticks()
		}
		for _, p := range []*process{listen, send} {
			n.must(p.Process.Signal(syscall.SIGINT))
			if err := p.Wait(); err != nil {
				t.Fatalf("%v: %v\n%s%s", p.Args, err, p.progress(), &p.out)
			}
		}
		var readings []traffic.Reading
		err := json.Unmarshal(listen.out.Bytes(), &readings)
		if err != nil || len(readings) != 1 || readings[0].From.Addr() != s1 || !readings[0].Numbered {
			t.Errorf("listen printed %s", &listen.out)
		}

		doomed := n.spawn("pc", "listen -i lan %v --include %v --any", asm(f), s2)
		n.awaitRecords("pc", atHost, []netip.Addr{s2}, []netip.Addr{})
		n.must(doomed.Process.Kill())
		n.awaitValue("pc", atHost, "")
		n.awaitValue("r1", groupPath(f, asm(f), "state"), "")
	})
}

func TestListenAndSendNeedNoDaemon(t *testing.T) {
	t.Parallel()
	n, group := start(t, single), ssm(inet.IPv4)
	c := inet.Channel{Source: n.addr("src", "src-r1", inet.IPv4), Group: group}
	listen := n.spawn("tv", "listen -i r1 %v:1234 --include %v", group, c.Source)
	n.awaitRoute("r1", c, "src>tv CONNECTED")
	send := n.spawn("src", "send -i r1 %v:1234 --count 70 --size 100 --json", group)
	n.must(send.Wait())
	await(t, "listen's count", true, func() bool { return strings.Contains(listen.progress(), "70 received, 0 lost") })
	n.must(listen.Process.Signal(syscall.SIGINT))
	n.must(listen.Wait())
	if got := strings.Join(strings.Fields(listen.out.String()+send.out.String()), " "); !strings.HasSuffix(got, ` 70 7000 0 0 { "sent": 70, "refused": 0 }`) ||
		!strings.Contains(listen.progress(), "the kernel sends standard reports, since no Coppice daemon") {
		t.Errorf("they printed %s\n%s", got, listen.progress())
	}
}

func TestDaemonRefusesBadRequestsFromListeners(t *testing.T) {
	t.Parallel()
	n := start(t, single)
	var conn net.Conn
	n.must(n.Nodes["r1"].Do(func() (err error) {
		conn, err = new(net.Dialer).DialContext(t.Context(), "unix", enrol.Address)
		return err
	}))
	defer conn.Close()
	replies := json.NewDecoder(conn)
	for _, c := range [][2]string{
		{`nonsense`, "invalid character"},
		{`{"version": 2}`, "the daemon knows only 1"},
		{`{"version": 1, "interface": "tv", "group": "10.0.0.1"}`, "not a group"},
		{`{"version": 1, "interface": "tv", "group": "239.1.1.1", "has-exclude": true}`, "not an IGMP host on tv"},
		{`{"version": 1, "interface": "src", "group": "239.1.1.1"}`, "one group on one interface"},
	} {
		var reply enrol.Reply
		fmt.Fprintln(conn, c[0])
		n.must(replies.Decode(&reply))
		if !strings.Contains(reply.Problem, c[1]) {
			t.Errorf("%s: got %q", c[0], reply.Problem)
		}
	}
	// The records that were waiting take effect with the role.
	const requests = "IGMP/interfaces/interface[interface-id=tv]/host/state/group-count"
	n.set("r1", on("IGMP", "tv", "host/config/enabled"), "true")
	n.awaitValue("r1", requests, "1")
	_, _ = conn.Write(make([]byte, 2*enrol.MaxLine))
	_, _ = io.Copy(io.Discard, conn)
	n.awaitValue("r1", requests, "0")
}
