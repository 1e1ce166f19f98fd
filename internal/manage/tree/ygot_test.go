package tree_test

import (
	"encoding/json"
	"fmt"
	"maps"
	"math"
	"net"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/openconfig/goyang/pkg/yang"
	"github.com/openconfig/ygot/ygot"
	"github.com/openconfig/ygot/ytypes"
	"pgregory.net/rapid"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/protocols/inet"
)

// A departure is a known case in which tree and ygot differ. There tree's verdict is fixed.
// Everywhere else, the two must agree.
type departure struct {
	why      string
	accepted bool // by tree
}

var departures []*departure

func depart(accepted bool, why string) *departure {
	d := &departure{why: why, accepted: accepted}
	departures = append(departures, d)
	return d
}

var (
	// ygot is wrong about YANG.
	repeatedValue    = depart(false, "the values of a configured leaf-list are unique (RFC 7950 §7.7)")
	repeatedEntry    = depart(false, "the keys of a list's entries are unique (RFC 7950 §7.8.2)")
	missingEnumKey   = depart(false, "an entry has all its keys (RFC 7950 §7.8.2); ygot misses an absent identity")
	controlCharacter = depart(false, "a string has no control characters but tab, CR and LF (RFC 7950 §9.4)")
	nullValue        = depart(false, "null is no value of a leaf (RFC 7951 §6)")
	fraction         = depart(false, "an integer has no fraction (RFC 7950 §9.2.1)")

	// tree asks for more than the statements of the models do.
	notAnAddress = depart(false, "an address must be one, as its typedef's description says")
	stateGiven   = depart(false, "a configuration has no state; ygot's structs are for both")
	reservedKey  = depart(false, "no gNMI path could name an entry whose key is empty or *")

	// tree accepts these spellings, as the released daemon did. What it writes is standard.
	otherScalar = depart(true, "a value is converted by its leaf's type, whatever its type in JSON")
	bareValue   = depart(true, "one value may stand for a leaf-list")

	// This is not valid YANG, but the released daemon took it for PIM's ssm-ranges, and saved it.
	emptyReference = depart(true, "an empty leafref refers to nothing")
)

// A change makes a valid configuration nearly valid. It may well leave it valid.
type change struct {
	name      string
	departure *departure
	apply     func(site)
}

func setTo(value any, d *departure) change {
	return change{fmt.Sprintf("set to %.40q", fmt.Sprint(value)), d, func(s site) { s.set(value) }}
}

// changes returns those that suit a setting: to the edges of its type and just beyond, and
// to the shape of what is around it.
func changes(leaf *yang.Entry) []change {
	all := []change{
		{"unchanged", nil, func(site) {}},
		{"an unknown sibling", nil, func(s site) { s.parent["no-such-leaf"] = true }},
		setTo(object{"value": 1}, nil),
		setTo([]any{[]any{}}, nil),
	}
	all = append(all, valueChanges(leaf)...)
	if isKey(leaf) {
		return append(all, entryChanges(leaf)...)
	}
	all = append(all, setTo(nil, nullValue))
	if leaf.IsLeafList() {
		all = append(all,
			change{"no values", nil, func(s site) { s.parent[leaf.Name] = []any{} }},
			change{"a value twice", repeatedValue, func(s site) { s.parent[leaf.Name] = []any{s.value(), s.value()} }},
			change{"a bare value", bareValue, func(s site) { s.parent[leaf.Name] = s.value() }})
	}
	if isReference(leaf) {
		top := strings.Split(target(leaf).Path(), "/")[2]
		all = append(all, change{"no target", nil, func(s site) { delete(s.root, top) }})
	}
	return all
}

func valueChanges(leaf *yang.Entry) (all []change) {
	y := typeOf(leaf)
	switch {
	case y.Kind == yang.Ybool:
		return []change{setTo(true, nil), setTo(false, nil), setTo(1, nil), setTo("yes", nil), setTo("true", otherScalar)}
	case names(y) != nil:
		for _, name := range names(y) {
			all = append(all, setTo(name, nil), setTo(strings.ToLower(name), nil), setTo(name+"X", nil))
		}
		// The last is an identity of the models, but of the wrong base for most leaves.
		return append(all, setTo("", nil), setTo(0, nil), setTo("PIM", nil))
	case y.Kind == yang.Ystring:
		for _, text := range texts(y) {
			all = append(all, setTo(text, departureOf(leaf, text)))
		}
		return all
	}
	for _, r := range y.Range {
		for _, n := range []uint64{r.Min.Value - 1, r.Min.Value, r.Max.Value, r.Max.Value + 1} {
			if n != math.MaxUint64 || y.Kind == yang.Yuint64 {
				all = append(all, setTo(number(y, n), nil))
			}
		}
	}
	least := y.Range[0].Min.Value
	return append(all, setTo(-1, nil), setTo(true, nil), setTo("ten", nil),
		setTo(float64(least)+0.5, fraction), setTo(strconv.FormatUint(least, 10), otherScalar))
}

// texts returns strings at the edges of the models' types, and of this type's lengths.
func texts(y *yang.YangType) []string {
	all := []string{"", "*", "a b", "a\tb", "a\x01", "é"}
	if len(y.Pattern) > 0 {
		all = append(all, "192.0.2.1", "192.0.2.256", "192.0.2.1\n", "192.0.2.1/24", "192.0.2.0/33",
			"2001:DB8:0::1", "2001:db8::/32", "2001:db8::/129", "fe80::1%eth0", "::ffff:192.0.2.1", ":::",
			"02:00:00:00:00:0A", "02:00:00:00:00", "-name")
	}
	for _, r := range y.Length {
		for _, n := range []uint64{max(r.Min.Value, 1) - 1, r.Min.Value, r.Max.Value, r.Max.Value + 1} {
			all = append(all, strings.Repeat("a", int(n)))
		}
	}
	return all
}

// departureOf returns the departure that a string's value falls under, if any.
func departureOf(leaf *yang.Entry, text string) *departure {
	y := typeOf(leaf)
	switch {
	case strings.ContainsRune(text, '\x01'):
		return controlCharacter
	case addressFamilies[y.Name] != nil && !isAddress(y.Name, text):
		return notAnAddress
	case isKey(leaf) && (text == "" || text == "*"):
		return reservedKey
	case isReference(leaf) && text == "":
		return emptyReference
	}
	return nil
}

// isAddress judges by package net, since tree judges by netip.
func isAddress(typedef, text string) bool {
	ip := net.ParseIP(text)
	if strings.HasSuffix(typedef, "-prefix") {
		ip, _, _ = net.ParseCIDR(text)
		if _, bits, _ := strings.Cut(text, "/"); len(bits) > 1 && bits[0] == '0' {
			return false
		}
	}
	family := inet.IPv4
	if strings.Contains(text, ":") {
		family = inet.IPv6
	}
	mapped := family == inet.IPv6 && ip.To4() != nil
	return ip != nil && !mapped && slices.Contains(addressFamilies[typedef], family)
}

// entryChanges returns changes to the list entry that a key is in.
func entryChanges(leaf *yang.Entry) []change {
	key := leaf.Name
	var whenMissing *departure
	if names(typeOf(leaf)) != nil {
		whenMissing = missingEnumKey
	}
	return []change{
		{"no key", whenMissing, func(s site) {
			delete(s.entry, key)
			delete(s.config(), key)
		}},
		{"the key only in the entry", nil, func(s site) { delete(s.config(), key) }},
		{"the key only under config", nil, func(s site) { delete(s.entry, key) }},
		{"another key under config", nil, func(s site) { s.config()[key] = otherValue(s) }},
		{"the entry twice", repeatedEntry, func(s site) { s.holder[s.list.Name] = []object{s.entry, s.entry} }},
		{"an entry for its list", nil, func(s site) { s.holder[s.list.Name] = s.entry }},
		{"a value for an entry", nil, func(s site) { s.holder[s.list.Name] = []any{s.value()} }},
		{"a value for a container", nil, func(s site) { s.entry["config"] = s.value() }},
		{"state", stateGiven, func(s site) { s.entry["state"] = maps.Clone(s.config()) }},
	}
}

// otherValue returns a value for a key that is not its own. It is valid, if there is such a one.
func otherValue(s site) any {
	values := rapid.Custom(func(t *rapid.T) any { return drawValue(t, typeOf(s.leaf)) })
	for seed := range 20 {
		if value := values.Example(seed); value != s.value() {
			return value
		}
	}
	return "other"
}

// drawTypo draws a change of one character in a string.
func drawTypo(t *rapid.T, leaf *yang.Entry, text string) change {
	letters := []rune(text)
	at := rapid.IntRange(0, len(letters)).Draw(t, "at")
	removed := rapid.IntRange(0, min(1, len(letters)-at)).Draw(t, "removed")
	added := rapid.StringMatching(`[0-9aAgé:./%_ \x01-]?`).Draw(t, "added")
	text = string(letters[:at]) + added + string(letters[at+removed:])
	return setTo(text, departureOf(leaf, text))
}

func ygotParse(text []byte, options ...ygot.ValidationOption) (*gen.Root, error) {
	root := &gen.Root{}
	if err := gen.Unmarshal(text, root, &ytypes.PreferShadowPath{}); err != nil {
		return nil, err
	}
	return root, root.Validate(options...)
}

// compare has both judge a configuration. It reports whether they differed.
func compare(t rapid.TB, s site, c change, options ...ygot.ValidationOption) (differed bool) {
	t.Helper()
	c.apply(s)
	text, err := json.Marshal(s.root)
	if err != nil {
		t.Fatal(err)
	}
	ours, ourErr := tree.ParseConfig(text)
	_, theirErr := ygotParse(text, options...)
	want := theirErr == nil
	if c.departure != nil {
		want = c.departure.accepted
	}
	if (ourErr == nil) != want {
		t.Errorf("%s, %s:\n%.2000s\ntree says: %v\nygot says: %v\ndeparture: %v", s.leaf.Path(), c.name, text, ourErr, theirErr, c.departure)
	}
	if ourErr == nil && c.departure != emptyReference {
		if _, err := ygotParse(ours.JSON(tree.IETF), options...); err != nil {
			t.Errorf("%s, %s: ygot refuses what tree wrote: %v\n%s", s.leaf.Path(), c.name, err, ours.JSON(tree.IETF))
		}
	}
	return (ourErr == nil) != (theirErr == nil)
}

func drawSettings(t *rapid.T) site {
	// SampledFrom favours the first of its values, and a permutation does not.
	leaves := rapid.Permutation(settings()).Draw(t, "settings")
	return drawConfig(t, leaves[:rapid.IntRange(1, 12).Draw(t, "count")]...)
}

func TestValidConfigurationsMeanTheSameAsToYgot(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		text, err := json.Marshal(drawSettings(t).root)
		if err != nil {
			t.Fatal(err)
		}
		ours, err := tree.ParseConfig(text)
		if err != nil {
			t.Fatalf("tree refuses %s: %v", text, err)
		}
		theirs, err := ygotParse(text)
		if err != nil {
			t.Fatalf("ygot refuses %s: %v", text, err)
		}
		want, err := ygot.Marshal7951(theirs, &ygot.RFC7951JSONConfig{AppendModuleName: true, PreferShadowPath: true})
		if err != nil {
			t.Fatal(err)
		}
		if got := ours.JSON(tree.IETF); !slices.Equal(sortedLeaves(t, got), sortedLeaves(t, want)) {
			t.Fatalf("tree writes %s\nygot writes %s", got, want)
		}
	})
}

// sortedLeaves returns a line for each value in some JSON, whatever the order of the members
// and of the lists' entries.
func sortedLeaves(t *rapid.T, text []byte) []string {
	var root any
	if err := json.Unmarshal(text, &root); err != nil {
		t.Fatal(err)
	}
	var flatten func(value any) []string
	flatten = func(value any) (lines []string) {
		switch value := value.(type) {
		case object:
			for name, member := range value {
				for _, line := range flatten(member) {
					lines = append(lines, name+"/"+line)
				}
			}
		case []any:
			for _, item := range value {
				lines = append(lines, fmt.Sprint(flatten(item)))
			}
		default:
			lines = []string{fmt.Sprintf("%#v", value)}
		}
		return slices.Sorted(slices.Values(lines))
	}
	return flatten(root)
}

func TestNearlyValidConfigurationsAreJudgedAsByYgot(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		s := drawSettings(t)
		if typeOf(s.leaf).Kind == yang.Ystring && rapid.Bool().Draw(t, "typo") {
			compare(t, s, drawTypo(t, s.leaf, s.value().(string)))
			return
		}
		compare(t, s, rapid.Permutation(changes(s.leaf)).Draw(t, "changes")[0])
	})
}

// Chance would take long to try each change of each setting.
func TestEveryEdgeIsJudgedAsByYgot(t *testing.T) {
	needed := map[*departure]bool{}
	for n, leaf := range settings() {
		alone := rapid.Custom(func(t *rapid.T) site { return drawConfig(t, leaf) })
		// ygot's search for leafrefs is nine tenths of its work, so it is asked for only where needed.
		var options []ygot.ValidationOption
		if !isReference(leaf) {
			options = append(options, &ytypes.LeafrefOptions{IgnoreMissingData: true})
		}
		for _, c := range changes(leaf) {
			if compare(t, alone.Example(n), c, options...) {
				needed[c.departure] = true
			}
		}
	}
	for _, d := range departures {
		if !needed[d] {
			t.Errorf("ygot now agrees that %s; remove this departure", d.why)
		}
	}
}
