package host_test

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership/host"
	"github.com/coppice-net/coppice/protocols/membership/wire"
	"github.com/coppice-net/coppice/protocols/qos"
)

func TestMain(m *testing.M) { testkit.Main(m) }

var (
	us, router, neighbor = netip.MustParseAddr("10.0.0.9"), netip.MustParseAddr("10.0.0.1"), netip.MustParseAddr("10.0.0.2")
	group                = netip.MustParseAddr("239.1.1.1")
	link                 = engine.Link{Name: "eth0", MTU: 1500, Addr: us}
	typeNames            = strings.Fields("- IS_IN IS_EX TO_IN TO_EX ALLOW BLOCK DELEX ALLOWIN BLOCKIN ALLOWEX BLOCKEX")
)

// sources takes a digit for each.
func sources(digits string) (list []netip.Addr) {
	for _, d := range digits {
		list = append(list, netip.AddrFrom4([4]byte{192, 0, 2, byte(d - '0')}))
	}
	return list
}

// records reads "12" as INCLUDE, and "12-4" as that and EXCLUDE.
func records(text string) engine.Records {
	include, exclude, has := strings.Cut(text, "-")
	return engine.Records{Include: sources(include), Exclude: sources(exclude), HasExclude: has}
}

type fixture struct {
	*host.Engine

	t     *testing.T
	now   engine.Instant
	state host.InterfaceState
}

func start(t *testing.T, format host.Format) *fixture {
	f, config := &fixture{Engine: host.New(inet.IPv4, rand.New(rand.NewPCG(1, 2))), t: t}, host.DefaultConfig()
	config.Format = format
	f.SetInterface(0, link, config)
	return f
}

func (f *fixture) listen(socket host.Socket, text string) *fixture {
	f.Listen(f.now, socket, link.Name, group, records(text))
	return f
}

func (f *fixture) hear(from netip.Addr, m wire.Message) *fixture {
	f.Receive(f.now, link.Name, wire.Encode(from, m))
	return f
}

func (f *fixture) query(version wire.Version, about netip.Addr, asked string) *fixture {
	return f.hear(router, wire.Query{Version: version, Group: about, Sources: sources(asked), MaxResponse: time.Second})
}

func (f *fixture) general(version wire.Version) *fixture {
	return f.query(version, netip.IPv4Unspecified(), "")
}

func (f *fixture) kernel(kind wire.RecordType, list string) *fixture {
	f.HoldBack(f.now, link.Name, wire.Encode(us, wire.Report{Records: []wire.Record{{Type: kind, Group: group, Sources: sources(list)}}}))
	return f
}

// flush returns the messages that are ready.
func (f *fixture) flush() (sent []wire.Message) {
	out := f.Flush()
	for _, c := range out.Interfaces {
		if c.State != nil {
			f.state = *c.State
		}
	}
	for _, p := range out.Packets {
		m, err := wire.Accept(p.Datagram, true)
		testkit.Must(f.t, err)
		if len(p.Marshal()) > link.MTU {
			f.t.Fatalf("a report of %d octets", len(p.Marshal()))
		}
		sent = append(sent, m)
	}
	return sent
}

// run returns the messages of the next while.
func (f *fixture) run(d time.Duration) (sent []wire.Message) {
	for end := f.now.Add(d); ; f.Advance(f.now) {
		sent = append(sent, f.flush()...)
		f.now = min(end, f.Deadline())
		if f.Deadline() > end {
			return sent
		}
	}
}

func describe(m wire.Message) string {
	var words []string
	switch m := m.(type) {
	case wire.OldReport:
		return fmt.Sprint("V", m.Version)
	case wire.Leave:
		return "LEAVE"
	case wire.Report:
		for _, r := range m.Records {
			word := typeNames[r.Type] + "{"
			if r.Group != group {
				word = r.Group.String() + ":" + word
			}
			for _, s := range r.Sources {
				word += strings.NewReplacer("192.0.2.", "", group.String(), "G").Replace(s.String())
			}
			words = append(words, word+"}")
		}
	}
	return strings.Join(words, " ")
}

func (f *fixture) sends(within time.Duration, want ...string) *fixture {
	f.t.Helper()
	var got []string
	for _, m := range f.run(within) {
		got = append(got, describe(m))
	}
	if !slices.Equal(got, want) {
		f.t.Errorf("got  %q\nwant %q", got, want)
	}
	return f
}

func (f *fixture) settled() *fixture {
	f.run(5 * time.Second)
	return f
}

func TestQueryNeedsRouterAlertOnlyIfThatIsSet(t *testing.T) {
	bare := wire.Encode(router, wire.Query{Version: wire.V3, Group: netip.IPv4Unspecified(), MaxResponse: time.Second})
	bare.RouterAlert = false
	for need, want := range map[bool][]string{false: {"IS_IN{1}"}, true: nil} {
		f, config := start(t, host.Standard), host.DefaultConfig()
		config.NeedAlert = need
		f.SetInterface(0, link, config)
		f.listen(1, "1").settled()
		f.Receive(f.now, link.Name, bare)
		f.sends(time.Second, want...)
	}
}

func TestEachChangeInEachFormat(t *testing.T) {
	for _, c := range []struct{ from, to, dual, standard string }{
		{"", "12", "ALLOWIN{12}", "ALLOW{12}"},
		{"12", "23", "ALLOWIN{3} BLOCKIN{1}", "ALLOW{3} BLOCK{1}"},
		{"12", "12-14", "IS_EX{14}", "TO_EX{4}"},
		{"-12", "-23", "ALLOWEX{1} BLOCKEX{3}", "ALLOW{1} BLOCK{3}"},
		{"-4", "4-4", "ALLOWIN{4}", "ALLOW{4}"},
		{"-4", "1-4", "ALLOWIN{1}", ""},
		{"1-4", "1", "DELEX{}", "TO_IN{1}"},
		{"1-4", "", "BLOCKIN{1} DELEX{}", "TO_IN{}"},
	} {
		for format, want := range map[host.Format]string{host.Dual: c.dual, host.Standard: c.standard, host.Compatible: strings.TrimSpace(c.dual + " " + c.standard)} {
			once := slices.DeleteFunc([]string{want}, func(s string) bool { return s == "" })
			start(t, format).listen(1, c.from).settled().listen(1, c.to).sends(0, once...).sends(time.Second, once...).sends(time.Hour)
		}
	}
}

func TestSocketsMergeWithoutMixingTheRecords(t *testing.T) {
	f := start(t, host.Compatible).listen(1, "1-456").listen(2, "24-45").listen(host.Proxy, "3").settled()
	f.general(wire.V3).sends(time.Second, "IS_IN{1234} IS_EX{45}")
	f.listen(2, "").sends(0, "BLOCKEX{6} BLOCKIN{24} BLOCK{46}")
}

func TestAChangeMergesWithThePendingOne(t *testing.T) {
	f := start(t, host.Compatible)
	f.listen(1, "1").sends(0, "ALLOWIN{1} ALLOW{1}")
	f.listen(1, "12").sends(0, "ALLOWIN{12} ALLOW{12}")
	f.listen(1, "1").sends(0, "BLOCKIN{2} BLOCK{2}").sends(time.Hour, "BLOCKIN{2} BLOCK{2}")
	f.listen(1, "1-").sends(0, "IS_EX{} TO_EX{}")
	f.listen(1, "1-4").sends(0, "IS_EX{4} BLOCKEX{4} TO_EX{4}").sends(time.Hour, "BLOCKEX{4} BLOCK{4}")
}

func TestTheQueriersRobustnessIsAdopted(t *testing.T) {
	f := start(t, host.Dual).hear(router, wire.Query{Version: wire.V3, Group: netip.IPv4Unspecified(), Robustness: 3})
	f.settled().listen(1, "1").sends(2*time.Second, "ALLOWIN{1}", "ALLOWIN{1}", "ALLOWIN{1}").sends(time.Hour)
}

func TestAnswers(t *testing.T) {
	for _, c := range []struct {
		asked          []string // by one query after another
		dual, standard string
	}{
		{[]string{""}, "IS_IN{14} IS_EX{45}", "IS_EX{5}"},
		{[]string{"4"}, "IS_IN{4}", "IS_IN{4}"},
		{[]string{"2"}, "IS_EX{45}", "IS_IN{2}"},
		{[]string{"5", "4", "2"}, "IS_IN{4} IS_EX{45}", "IS_IN{24}"},
		{[]string{"4", ""}, "IS_IN{14} IS_EX{45}", "IS_EX{5}"},
		{[]string{"", "4"}, "IS_IN{14} IS_EX{45}", "IS_EX{5}"},
	} {
		for format, want := range map[host.Format]string{host.Compatible: c.dual, host.Standard: c.standard} {
			f := start(t, format).listen(1, "14-45").settled()
			for _, asked := range c.asked {
				f.query(wire.V3, group, asked)
			}
			f.sends(0).sends(time.Second, want)
			f.query(wire.V3, group, "5").query(wire.V3, group.Next(), "").sends(time.Hour)
		}
	}
}

func TestFallingBackToOlderQueriers(t *testing.T) {
	f := start(t, host.Compatible).listen(1, "1").settled()
	f.query(wire.V2, group, "").sends(time.Second, "IS_IN{1}") // only a general query counts
	f.general(wire.V2).sends(0, "V2").settled()
	f.listen(1, "2-").sends(time.Minute)
	f.general(wire.V2).hear(neighbor, wire.OldReport{Version: wire.V2, Group: group}).sends(time.Minute)
	f.hear(neighbor, wire.Query{Version: wire.V3, Group: netip.IPv4Unspecified(), MaxResponse: time.Second}).sends(time.Minute, "V2")
	f.listen(1, "").sends(time.Second, "LEAVE")
	f.general(wire.V1).listen(1, "1").sends(20*time.Second, "V1", "V1")
	f.listen(1, "").sends(time.Second)
	f.listen(1, "1").settled().sends(230*time.Second).sends(time.Hour, "ALLOWIN{1} ALLOW{1}", "ALLOWIN{1} ALLOW{1}")
}

func TestHintsFollowInAReportOfTheirOwn(t *testing.T) {
	hinted := records("-")
	hinted.Hints = engine.HintsFor(engine.SharedTree, nil).Merge(engine.HintsFor(engine.ShortestPath, sources("12")))
	const hints = "0.0.0.100:IS_IN{G12} 0.0.1.44:IS_IN{G}"
	f := start(t, host.Dual)
	f.Listen(0, 1, link.Name, group, hinted)
	f.sends(time.Minute, "IS_EX{}", hints, "IS_EX{}", hints).general(wire.V3).sends(time.Second, "IS_EX{}", hints)
	f.listen(1, "-").sends(time.Hour, "0.0.0.200:BLOCK{G}", "0.0.0.200:BLOCK{G}")

	f = start(t, host.Standard)
	f.Listen(0, 1, link.Name, group, hinted)
	f.sends(0, "TO_EX{}")
}

func TestTheKernelIsOneMoreListener(t *testing.T) {
	f := start(t, host.Dual).listen(1, "14-45").settled()
	f.kernel(wire.ToExclude, "5").kernel(wire.IsInclude, "2").sends(time.Minute) // our own program's echo, and its answer
	f.kernel(wire.Allow, "5").sends(0, "ALLOWEX{5}").settled()                   // another program
	f.listen(1, "").sends(0, "ALLOWEX{4} BLOCKIN{14}").settled()
	f.kernel(wire.ToInclude, "3").sends(0, "ALLOWIN{3} DELEX{}").settled()

	// Its leave is missed.
	for range 3 {
		f.general(wire.V3).sends(125*time.Second, "IS_IN{3}")
	}
	f.general(wire.V3).sends(time.Hour, "BLOCKIN{3}", "BLOCKIN{3}")
}

func TestTheKernelsOtherRecordsPass(t *testing.T) {
	f := start(t, host.Dual)
	f.kernel(wire.ToInclude, "").sends(0, "TO_IN{}")
	placeholder := wire.Record{Type: wire.Allow, Group: group, Sources: []netip.Addr{netip.MustParseAddr("127.0.0.1")}} // of package listener
	f.HoldBack(0, link.Name, wire.Encode(us, wire.Report{Records: []wire.Record{placeholder}}))
	f.sends(0)
	f.HoldBack(0, link.Name, wire.Encode(us, wire.Report{Records: []wire.Record{{Type: wire.ToExclude, Group: netip.MustParseAddr("224.0.0.251")}}}))
	f.sends(time.Hour, "224.0.0.251:TO_EX{}")
	f.kernel(wire.ToExclude, "").settled().general(wire.V2).sends(time.Hour) // and no Leave
}

func TestLongListsAreSplitAndStillSkipTheirEchoes(t *testing.T) {
	var many []netip.Addr
	for a := netip.MustParseAddr("10.1.0.1"); len(many) < 1000; a = a.Next() {
		many = append(many, a)
	}
	f := start(t, host.Compatible)
	f.Listen(0, 1, link.Name, group, engine.Records{Include: many})
	got := map[wire.RecordType][]netip.Addr{}
	for _, m := range f.run(0) {
		report, _ := m.(wire.Report)
		if !report.Records[0].Type.IsDualChange() {
			t.Errorf("a report starts with type %d", report.Records[0].Type)
		}
		for _, r := range report.Records {
			got[r.Type] = append(got[r.Type], r.Sources...)
		}
	}
	if !slices.Equal(got[wire.AllowInclude], many) || !slices.Equal(got[wire.Allow], many) {
		t.Errorf("%d and %d sources were reported", len(got[wire.AllowInclude]), len(got[wire.Allow]))
	}
}

func TestAnyEventsLeaveNothingBehind(t *testing.T) {
	rapid.Check(t, func(r *rapid.T) {
		f, config := start(t, host.Compatible), host.DefaultConfig()
		list := func() string { return rapid.SampledFrom([]string{"", "1", "2", "12"}).Draw(r, "list") }
		version := func() wire.Version { return wire.Version(rapid.IntRange(1, 3).Draw(r, "version")) }
		r.Repeat(map[string]func(*rapid.T){
			"listen": func(r *rapid.T) {
				f.listen(host.Socket(rapid.IntRange(0, 1).Draw(r, "socket")), list()+rapid.SampledFrom([]string{"", "-", "-1"}).Draw(r, "exclude"))
			},
			"kernel":  func(r *rapid.T) { f.kernel(wire.RecordType(rapid.IntRange(0, 12).Draw(r, "type")), list()) },
			"general": func(*rapid.T) { f.general(version()) },
			"query":   func(*rapid.T) { f.query(version(), group, list()) },
			"down":    func(*rapid.T) { f.SetInterface(f.now, engine.Link{Name: link.Name}, config) },
			"remove":  func(*rapid.T) { f.RemoveInterface(f.now, link.Name) },
			"set": func(r *rapid.T) {
				config.Version, config.Format, config.Robustness = version(), host.Format(rapid.IntRange(0, 2).Draw(r, "format")), rapid.Uint8Range(1, 3).Draw(r, "robustness")
				f.SetInterface(f.now, link, config)
			},
			"run": func(r *rapid.T) {
				f.run(rapid.SampledFrom([]time.Duration{0, 500 * time.Millisecond, time.Hour}).Draw(r, "pause"))
			},
		})
		f.listen(0, "").listen(1, "").kernel(wire.ToInclude, "").run(time.Hour)
		if sent := f.general(wire.V3).run(time.Hour); len(sent) > 0 || f.Deadline() != engine.Never {
			r.Fatalf("it sends %v, with a timer at %v", sent, f.Deadline())
		}
	})
}

func TestRequestForQoSIsReportedAndWithdrawn(t *testing.T) {
	f := start(t, host.DefaultConfig().Format)
	ask := func(socket host.Socket, asked, want qos.Request) {
		t.Helper()
		wanted := records("1")
		wanted.QoS = asked
		f.Listen(f.now, socket, link.Name, group, wanted)
		for _, sent := range [][]wire.Message{f.run(time.Minute), f.general(wire.V3).run(time.Minute)} {
			if len(sent) == 0 {
				t.Fatalf("nothing is sent after %+v", asked)
			}
			for _, m := range sent {
				report, _ := m.(wire.Report)
				if got, named := report.QoS()[group]; !named || got != want {
					t.Errorf("after %+v: got %+v, want %+v", asked, got, want)
				}
			}
		}
	}
	wide, urgent := qos.Request{Min: 900, Notify: true}, qos.Request{Min: 100, Priority: 34}
	ask(1, wide, wide)
	ask(2, urgent, qos.Request{Min: 900, Priority: 34, Notify: true})
	ask(1, qos.Request{}, urgent)
	ask(2, qos.Request{}, qos.Request{})
}
