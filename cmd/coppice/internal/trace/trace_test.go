package trace_test

import (
	"encoding/xml"
	"errors"
	"io"
	"net/netip"
	"strings"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/coppice-net/coppice/cmd/coppice/internal/trace"
	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/inet"
)

var (
	lhr   = netip.MustParseAddr("fd00::3")
	query = trace.Query{Channel: inet.Channel{Source: netip.MustParseAddr("fd00::9"), Group: netip.MustParseAddr("ff3e::1")}, LHR: lhr}
)

// chain is a sound tree, in which every interface has the same link-local address.
func chain() (routers []*trace.Router) {
	speaker := func(n int) trace.Speaker {
		return trace.Speaker{Addr: netip.MustParseAddr("fe80::1"), Generation: uint32(n)}
	}
	for n, name := range []string{"top", "middle", "edge"} {
		routers = append(routers, &trace.Router{
			Name: name, State: "JOINED", Incoming: "in", Outgoing: []string{"out"}, PacketRate: 100, BitRate: 1.5e6,
			LHRs: []netip.Addr{lhr}, Complete: new(true), Ports: []trace.Port{{Interface: "out", Speaker: speaker(n)}}, Neighbor: speaker(n - 1),
			Samples: samples(1000, 1000),
		})
	}
	routers[0].State, routers[0].Neighbor, routers[2].Identity = "CONNECTED", trace.Speaker{}, lhr
	return routers
}

// samples are those of a router that receives and sends so many packets a second, and answers in a millisecond.
func samples(in, out int) (all []trace.Sample) {
	for n := range trace.Samples {
		ms := n + 1000*(2*n/trace.Samples)
		all = append(all, trace.Sample{
			At:       time.UnixMilli(int64(ms)),
			Received: map[string]uint64{"in": uint64(in * ms / 1000)}, Sent: map[string]uint64{"out": uint64(out * ms / 1000)},
		})
	}
	return all
}

// The routers are read at any moments of their rounds, and packets take their time.
func TestLossIsNamedIfAndOnlyIfThereIsSome(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		rate := rapid.SampledFrom([]int{200, 5000, 1_000_000}).Draw(t, "rate")
		percent := rapid.SampledFrom([]int{0, 0, 10, 60}).Draw(t, "loss")
		delay := rapid.IntRange(0, 300_000).Draw(t, "delay")
		slowest := rapid.SampledFrom([]int{1000, 10_000, 400_000}).Draw(t, "slowest round")
		routers := chain()[:2]
		for n, now := 0, 1_000_000; n < trace.Samples; n++ {
			length := rapid.IntRange(1, slowest).Draw(t, "round")
			routers[0].Samples[n].Sent["out"] = uint64(rate * (now + rapid.IntRange(0, length).Draw(t, "sender")) / 1e6)
			routers[1].Samples[n].Received["in"] = uint64(rate * (now + rapid.IntRange(0, length).Draw(t, "receiver") - delay) / 1e6 * (100 - percent) / 100)
			now += length
			if n == trace.Samples/2-1 {
				now += 1_000_000
			}
		}
		findings := trace.Assemble(trace.Query{Channel: query.Channel}, routers).Findings
		if percent == 0 && len(findings) > 0 || percent > 0 && slowest <= 10_000 && len(findings) != 1 {
			t.Fatal(findings)
		}
	})
}

func TestMain(m *testing.M) { testkit.Main(m) }

func TestSoundTreeIsDrawn(t *testing.T) {
	var out strings.Builder
	testkit.Must(t, trace.Assemble(query, append(chain(), &trace.Router{Name: "spare"})).WriteText(&out))
	const want = `(fd00::9,ff3e::1)  LINK      RATE                   NOTES
top                in        100 pkt/s, 1.5 Mbit/s  1 LHR, CONNECTED
└─ middle          out > in  100 pkt/s, 1.5 Mbit/s  1 LHR
   └─ edge         out > in  100 pkt/s, 1.5 Mbit/s  1 LHR, listens

Not on the tree: spare
`
	if out.String() != want {
		t.Errorf("got\n%s", &out)
	}
}

func TestEachFaultIsPlaced(t *testing.T) {
	for want, spoil := range map[string]func(top, middle, edge *trace.Router){
		"packets-stop top>middle ": func(_, middle, edge *trace.Router) { middle.Samples, edge.Samples = samples(0, 0), samples(0, 0) },
		"loss top>middle ": func(_, middle, edge *trace.Router) {
			middle.Samples, edge.Samples = samples(800, 800), samples(800, 800)
		},
		"silent >top ": func(top, middle, edge *trace.Router) {
			top.Samples, middle.Samples, edge.Samples = samples(0, 0), samples(0, 0), samples(0, 0)
		},
		"lhr-missing middle>edge ":                         func(top, middle, _ *trace.Router) { top.LHRs, middle.LHRs = nil, nil },
		"lhr-missing >edge ":                               func(top, middle, edge *trace.Router) { top.LHRs, middle.LHRs, edge.LHRs = nil, nil, nil },
		"not-forwarded top>middle lhr-missing top>middle ": func(top, _, _ *trace.Router) { *top = trace.Router{Name: "top", Ports: top.Ports} },
		"unreachable >middle lhr-missing fe80::1>edge ":    func(_, middle, _ *trace.Router) { *middle = trace.Router{Name: "middle", Unreachable: "refused"} },
		"no-path >middle lhr-missing >middle ":             func(_, middle, _ *trace.Router) { middle.State, middle.Neighbor = "NO_ROUTE", trace.Speaker{} },
		"loop middle>edge lhr-missing >edge ":              func(top, _, edge *trace.Router) { top.State, top.Neighbor = "JOINED", edge.Ports[0].Speaker },
		"": func(top, middle, _ *trace.Router) { // the middle one is the RP
			top.LHRs, middle.LHRs, middle.SharedLHRs = nil, nil, middle.LHRs
		},
	} {
		routers := chain()
		spoil(routers[0], routers[1], routers[2])
		var got strings.Builder
		for _, f := range trace.Assemble(query, routers).Findings {
			got.WriteString(string(f.Kind) + " " + f.Upstream + ">" + f.Downstream + " ")
		}
		if got.String() != want {
			t.Errorf("got %q, want %q", &got, want)
		}
	}
}

func TestNamesStayText(t *testing.T) {
	routers := chain()
	routers[1].Name, routers[1].Samples = "<script>\"]\x1b[2J", samples(0, 0)
	tree := trace.Assemble(query, routers)
	var text, dot, svg strings.Builder
	testkit.Must(t, errors.Join(tree.WriteText(&text), tree.WriteDOT(&dot), tree.WriteSVG(&svg)))
	if strings.Contains(text.String()+dot.String()+svg.String(), "\x1b") || strings.Contains(dot.String(), `>"]`) || !strings.Contains(dot.String(), "r0 -> r1") {
		t.Errorf("got\n%s\n%s", &text, &dot)
	}
	for decoder := xml.NewDecoder(strings.NewReader(svg.String())); ; {
		token, err := decoder.Token()
		if errors.Is(err, io.EOF) {
			break
		}
		if element, _ := token.(xml.StartElement); err != nil || element.Name.Local == "script" {
			t.Fatalf("%v in\n%s", err, &svg)
		}
	}
}
