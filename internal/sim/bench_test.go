package sim_test

import (
	"fmt"
	"math/rand/v2"
	"net/netip"
	"slices"
	"testing"
	"time"

	"github.com/coppice-net/coppice/internal/sim"
	"github.com/coppice-net/coppice/internal/testkit/bench"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

// A metro is 10 core routers in a full mesh, each with a source; 90 routers below two of
// those each; and 900 below two of these, each with a host that has 100 of 10,000 channels.
type metro struct {
	*sim.Network

	routers []*sim.Router
	links   []*sim.Link
	ends    map[string][2]*sim.Router
	wanted  map[*sim.Router][]inet.Channel
}

func newMetro() *metro {
	m, random := &metro{Network: sim.New(inet.IPv6, 1), ends: map[string][2]*sim.Router{}, wanted: map[*sim.Router][]inet.Channel{}}, rand.New(rand.NewPCG(1, 1))
	var hosts []*sim.Host
	for n := range 1000 {
		r, above := m.Router(fmt.Sprint("r", n)), m.routers
		if n >= 100 {
			above = []*sim.Router{m.routers[10+n%90], m.routers[10+(n+1)%90]}
		} else if n >= 10 {
			above = []*sim.Router{m.routers[n%10], m.routers[(n+1)%10]}
		}
		for _, other := range above {
			l := m.Link(other.Name+"-"+r.Name, other, r)
			m.links, m.ends[l.Name] = append(m.links, l), [2]*sim.Router{other, r}
		}
		m.routers, hosts = append(m.routers, r), append(hosts, m.Host(fmt.Sprint("h", n)))
		if n < 10 || n >= 100 {
			m.Link(fmt.Sprint("lan", n), r, hosts[n])
		}
	}
	for _, r := range m.routers {
		r.Enable()
		r.Start()
	}
	for n, h := range hosts[100:] {
		for _, number := range random.Perm(10_000)[:100] {
			c := inet.Channel{Source: hosts[number%10].Addr(), Group: m.Group(true, number)}
			h.Listen(c.Group, sim.Filter{Sources: []netip.Addr{c.Source}})
			m.wanted[m.routers[100+n]] = append(m.wanted[m.routers[100+n]], c)
		}
	}
	return m
}

// delivers follows the forwarding state up to the source.
func (m *metro) delivers(r *sim.Router, c inet.Channel, out string, failed *sim.Link) bool {
	entry := r.Dataplane.Entries[c]
	if entry == nil || out != "" && !slices.Contains(entry.Outgoing, out) {
		return false
	}
	by := func(in string) bool {
		ends := m.ends[in]
		return ends[0] != nil && in != failed.Name && m.delivers(ends[1-slices.Index(ends[:], r)], c, in, failed)
	}
	return r.Routes[c].Upstream == pim.Connected || by(entry.Incoming) || entry.Second.Accept && by(entry.Second.Interface)
}

func (m *metro) broken(failed *sim.Link) (count int) {
	for r, channels := range m.wanted {
		for _, c := range channels {
			if !m.delivers(r, c, "", failed) {
				count++
			}
		}
	}
	return count
}

// BenchmarkThousandRouters fails one link at a time, before the first refresh. Unicast
// routing converges at once, and each link takes 1 ms.
func BenchmarkThousandRouters(b *testing.B) {
	m := newMetro()
	m.Run(time.Second)
	for _, name := range []string{"r0-r1", "r0-r10", "r20-r100"} {
		failed := m.links[slices.IndexFunc(m.links, func(l *sim.Link) bool { return l.Name == name })]
		sample := func(unit string, value int) {
			bench.Sample{Work: "A link fails among 1,000 routers", Unit: unit, Case: name, Who: bench.Ours, Value: float64(value)}.Print()
		}
		sample("listeners' channels cut", m.broken(failed))
		m.Reset()
		failed.SetUp(false)
		elapsed := 0
		for ; m.broken(failed) > 0; elapsed++ {
			m.Run(time.Millisecond)
			if elapsed > 1000 {
				b.Fatal("the trees stay broken")
			}
		}
		sample("ms until all are whole", elapsed)
		m.Run(8 * time.Second)
		var packets, octets int
		for _, l := range m.links {
			for _, message := range l.Messages {
				if wire.HasType(message.Datagram, wire.TypeJoinPrune) {
					packets, octets = packets+1, octets+len(message.Marshal())
				}
			}
		}
		sample("Join/Prune packets", packets)
		sample("Join/Prune octets", octets)
		failed.SetUp(true)
		m.Run(7*time.Second - time.Duration(elapsed)*time.Millisecond)
	}
}
