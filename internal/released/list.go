package released

import (
	"fmt"
	"maps"
	"math/big"
	"os"
	"slices"
	"strings"
	"testing"

	"github.com/coppice-net/coppice/internal/testkit"
)

// A List says what is offered: each subject, such as a flag, with facts about it, such as
// "default 20". Later code may add subjects and facts, and must keep those of a release.
//
// A fact like "range 1..9|20" is also kept by a wider range, and so is one like "length 1..9".
type List map[string][]string

// Add adds a subject, or more facts about one.
func (l List) Add(subject string, facts ...string) {
	l[subject] = append(l[subject], facts...)
}

// String has a line for each subject, with a tab before each fact.
func (l List) String() string {
	var text strings.Builder
	for _, subject := range slices.Sorted(maps.Keys(l)) {
		fmt.Fprintln(&text, strings.Join(append([]string{subject}, l[subject]...), "\t"))
	}
	return text.String()
}

func parseList(text string) List {
	l := List{}
	for line := range strings.Lines(text) {
		columns := strings.Split(strings.TrimRight(line, "\r\n"), "\t")
		l.Add(columns[0], columns[1:]...)
	}
	return l
}

// Check fails the test unless today's list keeps all that each release has in a file of a name.
func Check(t *testing.T, name string, today List) {
	t.Helper()
	Each(t, func(t *testing.T, r Release) {
		if r.Recording() && !exists(r.Path(name)) {
			r.needCheckedOut(t)
			r.Record(t, name, []byte(today.String()))
		}
		text, err := os.ReadFile(r.Path(name))
		testkit.Must(t, err)
		if len(text) == 0 {
			t.Fatal(r.Path(name), "is empty")
		}
		for _, problem := range Lost(parseList(string(text)), today) {
			t.Error(problem)
		}
	})
}

// Lost describes each subject and fact of a release's list that today's does not keep.
func Lost(release, today List) (lost []string) {
	for _, subject := range slices.Sorted(maps.Keys(release)) {
		facts, found := today[subject]
		if !found {
			lost = append(lost, subject+" is gone")
			continue
		}
		for _, old := range release[subject] {
			if !slices.ContainsFunc(facts, func(fact string) bool { return keeps(fact, old) }) {
				lost = append(lost, fmt.Sprintf("%s had %q, and has %q", subject, old, facts))
			}
		}
	}
	return lost
}

// keeps reports whether a fact promises at least what an old one did.
func keeps(fact, old string) bool {
	kind, value, _ := strings.Cut(fact, " ")
	oldKind, oldValue, _ := strings.Cut(old, " ")
	if kind != oldKind || kind != "range" && kind != "length" {
		return fact == old
	}
	for oldPart := range strings.SplitSeq(oldValue, "|") {
		if !slices.ContainsFunc(strings.Split(value, "|"), func(part string) bool { return covers(part, oldPart) }) {
			return false
		}
	}
	return true
}

// covers compares two intervals, each like "1..9" or "20".
func covers(outer, inner string) bool {
	outerLow, outerHigh := bounds(outer)
	innerLow, innerHigh := bounds(inner)
	return atMost(outerLow, innerLow) && atMost(innerHigh, outerHigh)
}

func bounds(interval string) (low, high string) {
	low, high, found := strings.Cut(interval, "..")
	if !found {
		return low, low
	}
	return low, high
}

// atMost is exact for int64, uint64 and decimal64 alike. It is false for what is no number.
func atMost(a, b string) bool {
	x, isX := new(big.Rat).SetString(a)
	y, isY := new(big.Rat).SetString(b)
	return isX && isY && x.Cmp(y) <= 0
}
