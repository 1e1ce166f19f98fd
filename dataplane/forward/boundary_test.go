package forward

import (
	"net/netip"
	"slices"
	"testing"

	"github.com/cilium/ebpf"
	"pgregory.net/rapid"

	"github.com/coppice-net/coppice/dataplane"
	"github.com/coppice-net/coppice/dataplane/internal/tc"
	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
	pimwire "github.com/coppice-net/coppice/protocols/pim/wire"
)

// newBoundaryRig has the port "in" count as attached.
func newBoundaryRig(tb testing.TB) *rig {
	tb.Helper()
	r := newRig(tb)
	p := r.ports.byName["in"]
	p.attachment, p.in = &tc.Attachment{}, r.instances.byName[""]
	return r
}

func (r *rig) setBoundary(b *forwarding.Boundary) {
	r.t.Helper()
	for f := range inet.Families {
		testkit.Must(r.t, r.Apply(dataplane.Update{Family: f, Boundaries: []engine.Change[string, forwarding.Boundary]{{Key: "in", State: b}}}))
	}
}

// cross runs a packet through the program of a direction. It returns what is left of it, or nil.
func (r *rig) cross(packet []byte, d forwarding.Direction) []byte {
	const drop, ethernetLen = 2, 14
	etherType := map[byte][]byte{4: {0x08, 0}, 6: {0x86, 0xdd}}[packet[0]>>4]
	frame := slices.Concat([]byte{1, 0, 0x5e, 1, 1, 1, 2, 0, 0, 0, 0, 1}, etherType, packet)
	program := r.loader.loaded[ethernet].In
	if d == forwarding.Outbound {
		program = r.loader.loaded[ethernet].Out
	}
	run := ebpf.RunOptions{Data: frame, DataOut: make([]byte, len(frame))}
	verdict, err := program.Run(&run)
	testkit.Must(r.t, err)
	if verdict == drop {
		return nil
	}
	return run.DataOut[ethernetLen:]
}

// drawAddr returns one of 16 neighbouring groups or sources, so that prefixes often nest.
func drawAddr(t *rapid.T, f inet.Family, group bool) netip.Addr {
	bases := map[bool][inet.Families]string{true: {"239.1.1.0", "ff0e::100"}, false: {"10.1.1.0", "2001:db8::100"}}
	octets := netip.MustParseAddr(bases[group][f]).AsSlice()
	octets[len(octets)-1] = rapid.ByteRange(0, 15).Draw(t, "host")
	addr, _ := netip.AddrFromSlice(octets)
	return addr
}

func drawSelection(t *rapid.T, group bool) forwarding.Selection {
	prefix := rapid.Custom(func(t *rapid.T) netip.Prefix {
		addr := drawAddr(t, testkit.Family().Draw(t, "family"), group)
		hostBits := rapid.SampledFrom([]int{0, 1, 2, 3, 4, addr.BitLen()}).Draw(t, "host bits")
		return netip.PrefixFrom(addr, addr.BitLen()-hostBits).Masked()
	})
	return forwarding.Selection{Prefixes: rapid.SliceOfN(prefix, 0, 3).Draw(t, "prefixes"), Except: rapid.SliceOfN(prefix, 0, 2).Draw(t, "except")}
}

func TestProgramsStopWhatTheBoundarySays(t *testing.T) {
	t.Parallel()
	r := newBoundaryRig(t)
	_, err := r.loader.programs(dataplane.Link{}) // the verifier must accept those for bare links too
	testkit.Must(t, err)

	rule := rapid.Custom(func(t *rapid.T) forwarding.BoundaryRule {
		direction := forwarding.Direction(rapid.IntRange(0, 2).Draw(t, "direction"))
		return forwarding.BoundaryRule{Groups: drawSelection(t, true), Sources: drawSelection(t, false), Direction: direction}
	})
	var want forwarding.StoppedPackets
	rapid.Check(t, func(t *rapid.T) {
		b := forwarding.Boundary{Rules: rapid.SliceOfN(rule, 0, forwarding.MaxBoundaryRules).Draw(t, "rules")}
		r.setBoundary(&b)
		for range 16 {
			f := testkit.Family().Draw(t, "family")
			c := inet.Channel{Source: drawAddr(t, f, false), Group: drawAddr(t, f, true)}
			for d, count := range map[forwarding.Direction]*uint64{forwarding.Inbound: &want.In, forwarding.Outbound: &want.Out} {
				stopped := r.cross(datagram(c, 5000, nil), d) == nil
				if stopped {
					*count++
				}
				if stopped != b.Stops(c, d) {
					t.Fatalf("%v in the direction %d is stopped: %v", c, d, stopped)
				}
			}
		}
	})
	if got := r.Gauges().Stopped("in"); got != want || want.In == 0 || want.Out == 0 {
		t.Errorf("counted %+v, want %+v", got, want)
	}

	r.setBoundary(nil)
	var key bpfBoundaryPrefix
	if err := r.objects.BoundaryPrefixes.NextKey(nil, &key); err == nil {
		t.Errorf("the prefix %+v is left", key)
	}
}

func TestAnotherRoutersRegistersGoNoFurther(t *testing.T) {
	t.Parallel()
	r := newBoundaryRig(t)
	groups := forwarding.Selection{Prefixes: []netip.Prefix{netip.MustParsePrefix("239.1.1.1/32"), netip.MustParsePrefix("ff0e::1/128")}}
	r.setBoundary(&forwarding.Boundary{Rules: []forwarding.BoundaryRule{{Groups: groups}}})
	for n, source := range []netip.Addr{netip.MustParseAddr("10.1.1.1"), netip.MustParseAddr("2001:db8::1")} {
		register := func(group netip.Addr) []byte {
			inner := datagram(inet.Channel{Source: source, Group: group}, 5000, nil)
			d := pimwire.EncodeTo(source.Next(), source.Next().Next(), pimwire.Register{Packet: inner})
			return d.Marshal()
		}
		stopped, other := register(groups.Prefixes[n].Addr()), register(groups.Prefixes[n].Addr().Next())
		if !slices.Equal(r.cross(other, forwarding.Inbound), other) || !slices.Equal(r.cross(other, forwarding.Outbound), other) {
			t.Errorf("%v: the Register of another group does not pass as it is", source)
		}
		if r.cross(stopped, forwarding.Outbound) != nil {
			t.Errorf("%v: a Register has left", source)
		}
		d, err := inet.Parse(r.cross(stopped, forwarding.Inbound))
		if err != nil || d.TTL != 1 {
			t.Errorf("%v: a Register has come in with the TTL %d: %v", source, d.TTL, err)
		}
	}
}

// BenchmarkBoundary times the ingress program for a packet that passes.
func BenchmarkBoundary(b *testing.B) {
	var groups forwarding.Selection
	for n := range forwarding.MaxBoundaryPrefixes {
		groups.Prefixes = append(groups.Prefixes, netip.PrefixFrom(netip.AddrFrom4([4]byte{239, byte(n), 0, 0}), 24))
	}
	c := inet.Channel{Source: netip.MustParseAddr("10.1.1.1"), Group: netip.MustParseAddr("239.1.1.1")}
	frame := slices.Concat([]byte{1, 0, 0x5e, 1, 1, 1, 2, 0, 0, 0, 0, 1, 0x08, 0}, datagram(c, 5000, make([]byte, 100)))
	r := newBoundaryRig(b)
	r.install(c, &forwarding.Entry{Incoming: "in"})
	for _, variant := range []struct {
		name     string
		boundary *forwarding.Boundary
	}{
		{"none", nil},
		{"1-prefix", &forwarding.Boundary{Rules: []forwarding.BoundaryRule{{Groups: forwarding.Selection{Prefixes: groups.Prefixes[:1]}}}}},
		{"256-prefixes", &forwarding.Boundary{Rules: []forwarding.BoundaryRule{{Groups: groups}}}},
	} {
		b.Run(variant.name, func(b *testing.B) {
			r.setBoundary(variant.boundary)
			_, err := r.loader.loaded[ethernet].In.Run(&ebpf.RunOptions{Data: frame, Repeat: uint32(b.N)})
			testkit.Must(b, err)
		})
	}
}
