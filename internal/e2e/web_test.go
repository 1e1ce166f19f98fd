package e2e

import (
	"fmt"
	"io"
	"net/http"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/inet"
)

const site = "http://127.0.0.1:9380/"

// web serves the pages of all routers, on tv's loopback.
func (n *network) web(binary string) *process {
	n.t.Helper()
	p := n.process("web")
	p.Path = binary
	for _, r := range n.Routers {
		p.Args = append(p.Args, "--routers", r+"="+n.Daemons[r].Socket())
	}
	n.launch("tv", p).says(n.t, "Serving "+site)
	return p
}

const controlRoom = `
routers: [r1, r2, r3]
hosts: [src, tv]
links:
  - [src, r1]
  - {nodes: [r1, r2], bridge: true}
  - {name: lag0, nodes: [r2, r3], members: [{name: e0, nodes: [r2, r3]}, {name: e1, nodes: [r2, r3]}]}
  - [r3, tv]
`

func TestPagesInChromium(t *testing.T) {
	t.Parallel()
	n := startPlain(t, controlRoom)
	const hostile = `<img src=x onerror="window.hit=1">&amp;`
	quoted := asJSON(t, hostile)
	n.monitorAll()
	n.setAll(monitoring+"config/silence", "2000", monitoring+"config/clear-after", "0",
		monitoring+"channels/channel", fmt.Sprintf(`[{"config": {"name": %s, "groups": "232.1.1.1"}}, {"config": {"name": "Sport", "groups": "232.1.1.2"}}]`, quoted))
	n.join("tv", n.stream("src", ssm(inet.IPv4)), traffic.Named).flows()
	n.join("tv", n.stream("src", ssm(inet.IPv6)), traffic.Named).flows()
	sport := &inquest{network: n, feed: feed{channel: n.stream("src", ssm(inet.IPv4).Next()).Channel}}
	sport.watch()
	sport.loseOneIn("r1-r2", "r1", 5)
	server, b := n.web(watchedCoppice(t)), newBrowser(t, n.Nodes["tv"])

	b.open(site)
	b.shows("tbody", `^▲ Damaged\s+Sport .*● OK\s+`+regexp.QuoteMeta(hostile)+`.*● OK\s+\(fd00`)
	b.awaitValue(`document.querySelector("path.loss").getBBox().height * document.querySelector("path.rate").getTotalLength()`, "^[1-9]")
	b.photograph("channels")

	// The keyboard alone finds a channel. The focus stays while the page is refreshed.
	b.press("/", "s", "p", "o")
	b.awaitPage(`/\?q=spo$`)
	b.shows(".pages", "^1 channel,")
	b.tabTo("Sport")
	shown := b.eval(`document.getElementById("time").innerText`)
	b.awaitValue(fmt.Sprintf(`document.getElementById("time").innerText != %q`, shown), "true")
	b.press("Enter")
	b.awaitPage(`/channel\?group=232.1.1.2&source=`)
	b.awaitValue(`[...document.querySelectorAll(".broken")].map((li) => li.innerText.split("\n", 2))`, `^✖ Faulty link out: r2, in: r1 [^,]*,[^,]*,r2 DAMAGED$`)
	b.shows("main", `loss begins on the link from r1 \(r2\) to r2 \(r1\).*At each router.*TEST, \d+ lost.*Events.*ALARM\s+STREAM_LOSS`)
	b.photograph("channel")
	channel := b.eval("location.href")
	b.tabTo("Sport")

	// No view is wider than a telephone, or says anything by colour alone.
	b.resize(360, 740)
	for name, view := range map[string]struct{ url, pattern string }{
		"channels": {site + "?status=DAMAGED", `Damaged.*1 channel,`},
		"channel":  {channel, `Faulty link`},
		"routers":  {site + "routers", `r1\s+● OK.*r2\s+▲ 1 alarm.*lag0\s+10.0.3.3.*e1\s+DISTRIBUTING`},
		"alarms":   {site + "alarms", `MAJOR\s+r[23].*Sport .* comes with packets missing`},
		"events":   {site + "events?q=r3+join", `r3\s+` + regexp.QuoteMeta(hostile) + `\s+JOIN\s+now forwarded on tv`},
	} {
		b.open(view.url)
		b.shows("main", view.pattern)
		b.photograph("narrow-" + name)
		if got := b.eval(`[document.documentElement.scrollWidth <= innerWidth, document.images.length, window.hit]`); got != "true,0," {
			t.Errorf("%s: fits, has images, ran a script: %s", name, got)
		}
	}

	// A router hangs, and goes on. The link is mended.
	b.resize(1280, 800)
	b.open(site)
	sport.undo[0]()
	n.must(n.Daemons["r3"].Process.Signal(syscall.SIGSTOP))
	b.shows("#notices", `r3 cannot be reached since .*: it does not answer`)
	b.shows("tbody", `^\? Unknown`)
	b.photograph("unreachable")
	n.must(n.Daemons["r3"].Process.Signal(syscall.SIGCONT))
	b.shows("#notices", "^$")
	b.shows(".filters", `^All\s+● OK 3$`)

	// One restarts, and so does the pages' server.
	b.open(site + "events?q=r1+start")
	n.must(n.Daemons["r1"].Stop(syscall.SIGUSR2))
	b.shows("#notices", `r1 cannot be reached`)
	before := b.eval(`document.querySelector("tbody").innerText`)
	n.must(n.Daemons["r1"].Start(t.Context()))
	b.awaitValue(fmt.Sprintf(`document.querySelector("tbody").innerText != %q`, before), "true")
	n.must(server.Process.Signal(syscall.SIGINT))
	n.must(server.Wait())
	b.shows("body", "coppice web does not answer")
	n.web(coppice(t))
	b.awaitValue(`document.getElementById("offline").hidden`, "true")

	foreign := slices.DeleteFunc(b.requests, func(url string) bool { return strings.HasPrefix(url, site) || strings.HasPrefix(url, "data:") })
	if len(b.complaints)+len(foreign) > 0 {
		t.Errorf("the browser complains of %q, and has fetched %q", b.complaints, foreign)
	}
}

func TestPagesOfTenThousandChannels(t *testing.T) {
	t.Parallel()
	n, stop := manyChannels(t, 10_000, 1)
	defer stop()
	last := consecutive(ssm(inet.IPv4), 10_000)[9_999]
	n.set("r2", monitoring+"channels/channel[name=Needle]/config", fmt.Sprintf(`{"groups": "%v", "silence": 10}`, last))
	n.web(coppice(t))
	b := newBrowser(t, n.Nodes["tv"])
	b.open(site)
	b.shows("main", `✖ Silent\s+Needle.*10000 channels, worst first; page 1 of 200`)
	b.awaitValue(`document.querySelectorAll("*").length < 1000`, "true")
	b.photograph("many")
	b.open(site + "?page=200")
	b.shows("main", `232.1.40.15\).*page 200 of 200\s+Previous$`)
}

func TestPagesOfAPortal(t *testing.T) {
	t.Parallel()
	n, _ := busy(t)
	n.busyPortal()
	n.web(coppice(t))
	await(t, "the portal", true, func() bool { return strings.Contains(n.fetch("tv", "127.0.0.1:9380", "/routers"), "<h3>Portal ") })
}

func TestLabServesItsPagesUntilInterrupted(t *testing.T) {
	t.Parallel()
	command, leftovers := labCommand(t, "control-room", "--web", "--web-listen", "127.0.0.1:0")
	p := &process{Cmd: command}
	p.Stdout, p.Stderr = p, p
	testkit.Must(t, p.Start())
	p.says(t, "The streams go on")
	url := regexp.MustCompile(`http://[0-9.:]+/`).FindString(p.progress())
	await(t, "the lossy channel", true, func() bool {
		request, err := http.NewRequestWithContext(t.Context(), http.MethodGet, url+"?status=DAMAGED&q=sport", nil)
		testkit.Must(t, err)
		response, err := new(http.Transport).RoundTrip(request)
		testkit.Must(t, err)
		defer response.Body.Close()
		text, err := io.ReadAll(response.Body)
		return err == nil && strings.Contains(string(text), ">north</td>")
	})
	testkit.Must(t, p.Process.Signal(syscall.SIGINT))
	if err := p.Wait(); err != nil || len(leftovers()) > 0 || !strings.Contains(p.progress(), "RECEIVED") {
		t.Errorf("it ended with %v, left %v, and said\n%s", err, leftovers(), p.progress())
	}
}
