package e2e

import (
	"fmt"
	"math/rand/v2"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/vishvananda/netlink"
	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/internal/lab"
	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/protocols/inet"
)

// Every link is bridged, so that a router's end of it can be deleted alone.
const underChaos = `
routers: [r1, r2]
hosts: [src, tv]
links:
  - {name: studio, nodes: [src, r1], bridge: true}
  - {name: a, nodes: [r1, r2], bridge: true}
  - {name: b, nodes: [r1, r2], bridge: true, cost: 2}
  - {name: lan, nodes: [r2, tv], snooping: true}
`

// A chaos is a network under traffic, to whose routers' machines things are done. Router
// r1 attaches by TCX, and r2 by clsact. Each has a run directory that can be filled.
type chaos struct {
	*network

	random  *rand.Rand
	viewers []receiver
	runDirs map[string]string
}

// A mishap leaves the network so that streams can flow again.
type mishap struct {
	name string
	do   func(c *chaos, router string, link *lab.Link)
}

func mishaps() []mishap {
	return []mishap{
		{"interface renamed and back", (*chaos).rename},
		{"interface moved away and back", (*chaos).move},
		{"interface readdressed", (*chaos).readdress},
		{"interface recreated", (*chaos).recreate},
		{"qdiscs deleted", (*chaos).deleteQdiscs},
		{"routes moved", (*chaos).moveRoutes},
		{"run directory filled, daemon killed", (*chaos).fill},
		{"run directory damaged, daemon killed", (*chaos).damage},
		{"daemon killed", (*chaos).kill},
	}
}

func newChaos(tb testing.TB, seed uint64) *chaos {
	tb.Helper()
	c := &chaos{network: start(tb, underChaos), random: rand.New(rand.NewPCG(seed, 0)), runDirs: map[string]string{}}
	for router, hook := range map[string]string{"r1": "tcx", "r2": "clsact"} {
		c.set(router, qosPath+"config/enabled", "true", offer("a", "link-bandwidth"), "100000")
		d := c.Daemons[router]
		c.must(d.Stop(sigterm))
		// The log and the saved configuration stay on the disk.
		c.runDirs[router] = tb.TempDir()
		c.must(unix.Mount("tmpfs", c.runDirs[router], "tmpfs", 0, "size=256k"))
		tb.Cleanup(func() { _ = unix.Unmount(c.runDirs[router], unix.MNT_DETACH) })
		c.must(os.RemoveAll(d.Socket()))
		c.must(os.Symlink(filepath.Join(c.runDirs[router], filepath.Base(d.Socket())), d.Socket()))
		c.restart(router, sigterm, "--attach", hook, "--run-dir", c.runDirs[router])
	}
	for f := range inet.Families {
		c.staticRP(f, c.addr("r1", "studio", f))
		c.viewers = append(c.viewers, c.join("tv", c.stream("src", ssm(f)), traffic.Named).flows())
		c.viewers = append(c.viewers, c.join("tv", c.stream("src", asm(f)), traffic.AnySource).flows())
	}
	return c
}

// awaitNoticed waits until a router knows that an interface is gone.
func (c *chaos) awaitNoticed(router, name string) {
	c.awaitValue(router, "/interfaces/interface[name="+name+"]/state/ifindex", "")
}

func (c *chaos) rename(router string, link *lab.Link) {
	c.ip(router, "link set dev %s down", link.Name)
	c.ip(router, "link set dev %s name other", link.Name)
	if c.random.IntN(2) == 0 {
		c.awaitNoticed(router, link.Name)
	}
	c.ip(router, "link set dev other name %s", link.Name)
	c.must(c.SetLink(link, true))
}

func (c *chaos) move(router string, link *lab.Link) {
	away, err := lab.NewNamespace()
	c.must(err)
	defer away.Close()
	c.must(c.Nodes[router].Give(link.Name, away))
	if c.random.IntN(2) == 0 {
		c.awaitNoticed(router, link.Name)
	}
	c.must(away.Give(link.Name, c.Nodes[router]))
	c.must(c.SetLink(link, true))
}

// readdress leaves the old addresses as secondary ones, since the routes name those.
func (c *chaos) readdress(router string, link *lab.Link) {
	host := 100 + c.random.IntN(100)
	subnet := c.subnet(link.Name, inet.IPv4).Addr().As4()
	c.ip(router, "address flush dev %s", link.Name)
	c.ip(router, "address add %d.%d.%d.%d/24 dev %s", subnet[0], subnet[1], subnet[2], host, link.Name)
	c.ip(router, "address add fe80::%d/64 dev %s", host, link.Name)
	c.must(c.SetLink(link, true))
}

func (c *chaos) recreate(router string, link *lab.Link) {
	c.ip(router, "link del dev %s", link.Name)
	c.must(c.WirePort(router, link))
	c.must(c.SetLink(link, true))
}

func (c *chaos) deleteQdiscs(router string, _ *lab.Link) {
	kernel := c.Nodes[router].Netlink
	qdiscs, err := kernel.QdiscList(nil)
	c.must(err)
	for _, q := range qdiscs {
		if q.Type() == "clsact" || q.Attrs().Parent == netlink.HANDLE_ROOT && q.Attrs().Handle != 0 {
			c.must(kernel.QdiscDel(q))
		}
	}
}

func (c *chaos) moveRoutes(string, *lab.Link) {
	a, b := c.Link("a"), c.Link("b")
	a.Cost, b.Cost = b.Cost, a.Cost
	c.must(c.Reroute())
}

func (c *chaos) kill(router string, _ *lab.Link) {
	c.restart(router, syscall.SIGKILL, c.Daemons[router].Args...)
}

func (c *chaos) fill(router string, link *lab.Link) {
	filler := filepath.Join(c.runDirs[router], "filler")
	_ = os.WriteFile(filler, make([]byte, 256<<10), 0o600)
	c.kill(router, link)
	c.must(os.Remove(filler))
}

func (c *chaos) damage(router string, link *lab.Link) {
	d := c.Daemons[router]
	c.must(d.Stop(syscall.SIGKILL))
	for _, name := range []string{"kernel.json", "journal", "journal.new"} {
		file := filepath.Join(c.runDirs[router], name)
		text, _ := os.ReadFile(file)
		switch c.random.IntN(3) {
		case 0:
			c.must(os.RemoveAll(file))
		case 1:
			write(c.t, file, string(text[:len(text)/2]))
		default:
			write(c.t, file, "\x00garbage\n"+string(text))
		}
	}
	c.kill(router, link)
}

// suffer does a mishap, and returns how long the streams then stayed away.
func (c *chaos) suffer(m mishap) (dark time.Duration) {
	router := c.Routers[c.random.IntN(len(c.Routers))]
	links := slices.DeleteFunc(slices.Clone(c.Links), func(l *lab.Link) bool { return !slices.Contains(l.Nodes, router) })
	link := links[c.random.IntN(len(links))]
	c.t.Logf("%s: %s, on %s", router, m.name, link.Name)
	m.do(c, router, link)
	began := time.Now()
	for _, tv := range c.viewers {
		tv.gets(tv.Tally().Received + 5)
	}
	dark = time.Since(began)

	for _, router := range c.Routers {
		await(c.t, router+"'s routes that differ from the kernel's", "", func() string { return c.strayRoutes(router) })
		c.awaitDataplaneFaults(router, "")
	}
	await(c.t, "new losses and duplicates", 0, func() uint64 {
		before := c.flaws()
		for _, tv := range c.viewers {
			tv.flows()
		}
		return c.flaws() - before
	})
	return dark
}

func (c *chaos) flaws() (count uint64) {
	for _, tv := range c.viewers {
		tally := tv.Tally()
		count += tally.Lost + tally.Duplicated
	}
	return count
}

func (c *chaos) strayRoutes(router string) (strays string) {
	for _, r := range c.routes(router) {
		if !r.Source.IsUnspecified() && !strings.Contains(c.ip(router, "route get %v", r.Source), " dev "+r.Incoming+" ") {
			strays += fmt.Sprintf("%+v\n", r)
		}
	}
	return strays
}

// play does each mishap some times, in a seeded order.
func (c *chaos) play(rounds int, measured func(m mishap, dark time.Duration)) {
	series := slices.Repeat(mishaps(), rounds)
	c.random.Shuffle(len(series), func(i, j int) { series[i], series[j] = series[j], series[i] })
	for _, m := range series {
		measured(m, c.suffer(m))
	}
	for _, router := range c.Routers {
		await(c.t, router+"'s queues", true, func() bool { return strings.Contains(c.footprint(router), " 2 classes") })
		c.must(c.Daemons[router].Stop(sigterm))
		c.expectNothingLeft(router)
	}
}

// The benchmark holds the streams to 3 s. Here that only must not wait for a periodic message.
func TestStreamsOutliveWhatIsDoneToTheMachine(t *testing.T) {
	t.Parallel()
	newChaos(t, 1).play(1, func(m mishap, dark time.Duration) {
		if dark > 15*time.Second {
			t.Errorf("%s: the streams stayed away for %v", m.name, dark)
		}
	})
}

func BenchmarkChaos(b *testing.B) {
	for seed := range uint64(3) {
		newChaos(b, 100+seed).play(6, func(m mishap, dark time.Duration) {
			sample("Chaos: until the streams are back", "ms", m.name, "Coppice", milliseconds(dark))
			if dark > 3*time.Second {
				b.Errorf("%s: the streams stayed away for %v", m.name, dark)
			}
		})
	}
}
