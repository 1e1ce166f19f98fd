package host_test

import (
	"maps"
	"net/netip"
	"slices"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/coppice-net/coppice/internal/shared/addrset"
	"github.com/coppice-net/coppice/internal/shared/timer"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/membership/host"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

// manyGroups is more than one slice of a sweep.
const manyGroups = timer.Burst + 100

func nthGroup(n int) netip.Addr { return netip.AddrFrom4([4]byte{239, 0, byte(n >> 8), byte(n)}) }

// A crowd is a host with many groups, and a router that believes its version 3 reports.
type crowd struct {
	*fixture

	wanted, believed map[netip.Addr]engine.Records
	mentions         map[netip.Addr]int // in reports of any version
}

func newCrowd(t *testing.T) *crowd {
	c := &crowd{
		fixture: start(t, host.Dual),
		wanted:  map[netip.Addr]engine.Records{}, believed: map[netip.Addr]engine.Records{}, mentions: map[netip.Addr]int{},
	}
	for n := range manyGroups {
		c.want(n, "1")
	}
	c.note(c.run(5 * time.Second))
	clear(c.mentions)
	return c
}

func store(table map[netip.Addr]engine.Records, group netip.Addr, records engine.Records) {
	table[group] = records
	if records.Empty() {
		delete(table, group)
	}
}

func (c *crowd) want(n int, text string) {
	c.Listen(c.now, 1, link.Name, nthGroup(n), records(text))
	store(c.wanted, nthGroup(n), records(text))
}

func (c *crowd) note(sent []wire.Message) {
	for _, m := range sent {
		switch m := m.(type) {
		case wire.OldReport:
			c.mentions[m.Group]++
		case wire.Report:
			for _, r := range m.Records {
				c.mentions[r.Group]++
				r.Sources = addrset.Of(r.Sources)
				store(c.believed, r.Group, r.ApplyTo(c.believed[r.Group]))
			}
		}
	}
}

// step goes to the next deadline, if that is within a second, and takes one turn.
func (c *crowd) step() {
	c.now = min(c.Deadline(), c.now.Add(time.Second))
	c.Advance(c.now)
	c.note(c.flush())
}

func (c *crowd) expectMentions(groups, each int) {
	c.t.Helper()
	counts := slices.Compact(slices.Sorted(maps.Values(c.mentions)))
	if len(c.mentions) != groups || !slices.Equal(counts, []int{each}) {
		c.t.Errorf("%d groups were reported %v times, want %d groups %d times", len(c.mentions), counts, groups, each)
	}
}

func TestAGeneralQueryIsAnsweredOneSliceATurn(t *testing.T) {
	c := newCrowd(t)
	c.general(wire.V3)
	c.step()
	c.note(c.flush()) // which is no new turn
	c.expectMentions(timer.Burst, 1)
	c.step()
	c.expectMentions(manyGroups, 1)
}

func TestAGroupThatIsLeftBetweenSlicesIsNotAnsweredFor(t *testing.T) {
	c := newCrowd(t)
	c.general(wire.V3)
	c.step()
	c.want(manyGroups-1, "")
	c.note(c.run(time.Minute))
	if !maps.EqualFunc(c.believed, c.wanted, engine.Records.Equal) {
		t.Errorf("the router has %d groups, want %d", len(c.believed), len(c.wanted))
	}
}

func TestAnOlderQueryIsAnsweredOnceForEveryGroup(t *testing.T) {
	c := newCrowd(t)
	c.general(wire.V2).run(time.Minute)
	c.general(wire.V2)
	c.note(c.flush())
	// This suppresses our report, although the sweep has not started its timer yet.
	c.hear(neighbor, wire.OldReport{Version: wire.V2, Group: nthGroup(manyGroups - 1)})
	c.note(c.run(time.Second))
	c.expectMentions(manyGroups-1, 1)
}

// Whatever comes between the slices, the router ends up with what the sockets want. It
// forgets everything when the link goes down.
func TestEventsBetweenSlicesLeaveTheRouterRight(t *testing.T) {
	rapid.Check(t, func(r *rapid.T) {
		c, at := newCrowd(t), link
		place := rapid.SampledFrom([]int{0, timer.Burst - 1, manyGroups - 1, manyGroups})
		events := []string{"listen", "listen", "step", "step", "query", "address", "flap"}
		for _, event := range rapid.SliceOfN(rapid.SampledFrom(events), 3, 10).Draw(r, "events") {
			switch event {
			case "listen":
				c.want(place.Draw(r, "group"), rapid.SampledFrom([]string{"", "1", "2", "12", "-", "1-2"}).Draw(r, "records"))
			case "step":
				c.step()
			case "query":
				c.general(wire.V3)
			case "address":
				c.note(c.flush())
				at.Addr = at.Addr.Next()
				c.SetInterface(c.now, at, dual())
				c.note(c.flush())
			case "flap":
				c.SetInterface(c.now, engine.Link{Name: link.Name}, dual())
				c.flush()
				clear(c.believed)
				c.SetInterface(c.now, at, dual())
			}
		}
		c.note(c.run(5 * time.Second))
		for n := range manyGroups + 1 {
			if got, want := c.believed[nthGroup(n)], c.wanted[nthGroup(n)]; !got.Equal(want) {
				r.Fatalf("group %d: the router has %+v, want %+v", n, got, want)
			}
		}
		if c.state.Groups != len(c.wanted) || c.Busy() {
			r.Fatalf("the interface counts %d of %d groups", c.state.Groups, len(c.wanted))
		}
	})
}

func dual() host.Config {
	config := host.DefaultConfig()
	config.Format = host.Dual
	return config
}
