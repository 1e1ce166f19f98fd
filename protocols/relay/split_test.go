package relay_test

import (
	"fmt"
	"strings"
	"testing"
	"time"
)

func TestTwoSplitPortalsInEveryNumbering(t *testing.T) {
	for _, ours := range fewIfShort("lm", "kl", "km") {
		for _, theirs := range fewIfShort("bc", "cb", "ab", "ba", "ac", "ca") {
			for version := uint8(1); version <= 2; version++ {
				t.Run(fmt.Sprint(ours, " facing ", theirs, ", version ", version), func(t *testing.T) { splitBoth(t, ours, theirs, version) })
			}
		}
	}
}

// splitBoth takes two systems of each portal, which face each other in that order.
func splitBoth(t *testing.T, ours, theirs string, version uint8) {
	t.Helper()
	ipls := []string{ours[:1] + "=" + ours[1:], theirs[:1] + "=" + theirs[1:]}
	wires := fmt.Sprintf("%c-%c %c-%c %s", ours[0], theirs[0], ours[1], theirs[1], strings.Join(ipls, " "))
	// Version 2 keeps our lower system, and version 1 the partner's.
	kept := 0
	if version == 1 && theirs[1] < theirs[0] {
		kept = 1
	}
	want := fmt.Sprintf("%c>%c %[2]c>%[1]c", theirs[kept], ours[kept])
	for first := range ipls {
		for _, gap := range []time.Duration{0, 5 * time.Second} {
			w := newWorld(t, wires).set("", func(s *system) { s.LACP.Version = version }).start("").run(3 * time.Second)
			w.carrier(ipls[first], false).run(gap).carrier(ipls[1-first], false).run(3 * time.Second).expectCrossings(want)
			w.kill(ours).run(5 * time.Second).start("").run(8 * time.Second).expectCrossings(want)
		}
	}
}

func TestTwoSplitPortalsOfThreeWhoseFirstSystemsAreDead(t *testing.T) {
	for version := uint8(1); version <= 2; version++ {
		w := newWorld(t, "k-a l-b m-c k=l l=m k=m a=b b=c a=c").set("", func(s *system) { s.LACP.Version = version }).start("").run(3 * time.Second)
		w.kill("ka").run(8 * time.Second).expectCrossings("b>l l>b")
		w.carrier("l=m", false).carrier("b=c", false).run(3 * time.Second).expectCrossings("b>l l>b")
		w.kill("l").run(time.Second).start("l").run(3 * time.Second).expectCrossings("b>l l>b")
	}
}

func TestTwoPortalsOfThreeThatFallApartKeepOnePair(t *testing.T) {
	for _, cuts := range []string{"k=l l=m a=b b=c", "l=m k=l b=c a=b"} {
		for _, gap := range []time.Duration{0, 5 * time.Second} {
			w := newWorld(t, "k-a l-b m-c k=l l=m a=b b=c").start("").run(3 * time.Second)
			for ipl := range strings.FieldsSeq(cuts) {
				w.carrier(ipl, false).run(gap)
			}
			w.run(3 * time.Second).expectCrossings("a>k k>a")
		}
	}
}

func TestSplitPortalKeepsAVersion1PartnerWhoseKeyIsHigh(t *testing.T) {
	w := newWorld(t, pair).set("s", func(s *system) {
		s.LACP.Version, s.LACP.Key = 1, 0xc001
		for name, member := range s.LACP.Members {
			member.Priority = 255
			s.LACP.Members[name] = member
		}
	}).start("").run(3 * time.Second)
	w.carrier("a=b", false).run(3 * time.Second).expectCrossings("a>s s>a")
}
