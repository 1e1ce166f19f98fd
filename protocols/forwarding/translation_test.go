package forwarding_test

import (
	"net/netip"
	"testing"

	"pgregory.net/rapid"

	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
)

func TestAJoinForAnInnerChannelBringsTheOuterOneThatMakesIt(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		length := rapid.SampledFrom([]int{4, 16}).Draw(t, "length")
		draw := func(name string) netip.Addr {
			a, _ := netip.AddrFromSlice(rapid.SliceOfN(rapid.ByteRange(1, 254), length, length).Draw(t, name))
			return a
		}
		bits := rapid.IntRange(0, 8*length)
		groupBits, sourceBits := bits.Draw(t, "groups"), bits.Draw(t, "sources")
		innerSourceBits := rapid.SampledFrom([]int{sourceBits, 8 * length}).Draw(t, "inner sources")
		outer := inet.Channel{Source: draw("source"), Group: draw("group")}
		rules := forwarding.NewTranslations([]forwarding.Translation{{
			Outer: forwarding.Scope{Groups: netip.PrefixFrom(outer.Group, groupBits).Masked(), Sources: netip.PrefixFrom(outer.Source, sourceBits).Masked()},
			Inner: forwarding.Scope{Groups: netip.PrefixFrom(draw("to group"), groupBits).Masked(), Sources: netip.PrefixFrom(draw("to source"), innerSourceBits).Masked()},
		}})

		inner := rules.All()[0].Inward(outer)
		for _, join := range []inet.Channel{inner, inet.AnySource(inner.Group)} {
			rule := rules.Of(join)
			if rule == nil {
				t.Fatalf("no rule makes %v", join)
			}
			named := join == inner && innerSourceBits == sourceBits || sourceBits == 8*length
			want := map[bool]inet.Channel{true: outer, false: inet.AnySource(outer.Group)}[named]
			if got := rule.Outward(join); got != want {
				t.Fatalf("a join for %v is one for %v, want %v", join, got, want)
			}
		}
	})
}
