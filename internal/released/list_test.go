package released

import (
	"net/netip"
	"reflect"
	"testing"
	"time"

	"github.com/coppice-net/coppice/internal/testkit"
)

func TestAListMayOnlyGrow(t *testing.T) {
	const release = "a\tdefault 1\trange -5..9|20..18446744073709551615\n"
	for today, lost := range map[string]int{
		release:           0,
		release + "b\n":   0,
		"b" + release[1:]: 1,
		"a\n":             2,
		"a\tenum X\tdefault 1\trange -6..18446744073709551615\n": 0,
		"a\tdefault 10\trange -5..18446744073709551615\n":        1,
		"a\tdefault 1\trange -4..18446744073709551615\n":         1,
		"a\tdefault 1\trange -5..18446744073709551614\n":         1,
		"a\tdefault 1\trange -5..9|21..18446744073709551615\n":   1,
		"a\tdefault 1\tlength -5..18446744073709551615\n":        1,
	} {
		if got := Lost(parseList(release), parseList(today)); len(got) != lost {
			t.Errorf("%q loses %q, want %d losses", today, got, lost)
		}
	}
}

func TestAStoredValueMayOnlyGainMembers(t *testing.T) {
	const release = `{"a": [1, {"b": "x"}], "c": 18446744073709551615}`
	for today, lost := range map[string]int{
		`{"c":18446744073709551615,"a":[1,{"b":"x","new":1}]}`: 0,
		`{"c":18446744073709551614,"a":[1,{"b":"x"}]}`:         1,
		`{"c":18446744073709551615,"a":[1,{}]}`:                1,
		`{"c":18446744073709551615,"a":[1,{"b":"x"},2]}`:       1,
		`{"c":"18446744073709551615","a":["1",{"b":"y"}]}`:     3,
		`[]`: 1,
	} {
		got, err := lostValues("file", []byte(release), []byte(today))
		testkit.Must(t, err)
		if len(got) != lost {
			t.Errorf("%s loses %q, want %d losses", today, got, lost)
		}
	}
}

func TestTheFieldsOfAType(t *testing.T) {
	type embedded struct {
		Group netip.Addr `json:"group"`
	}
	type row struct {
		embedded

		Since  *time.Time `json:"since,omitzero"`
		Rates  map[string]float64
		Octets uint64 `json:"octets,string"`
		Hidden bool   `json:"-"`
	}
	l := List{}
	l.AddType("rows", reflect.TypeFor[[]row]())
	const want = `rows	array
rows[]	object
rows[].Rates	map	always
rows[].Rates.*	number
rows[].group	string	always
rows[].octets	string	always
rows[].since	time
`
	if l.String() != want {
		t.Errorf("got\n%v\nwant\n%s", l, want)
	}
}
