package released

import (
	"bytes"
	"encoding/json"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"github.com/coppice-net/coppice/internal/testkit"
)

// Password is that of every user in the stored files. Each is named after its role.
const Password = "only for tests"

// EachStored runs a subtest for every file of a name that a released daemon stored. The
// file's folder was that daemon's state directory and its run directory, and is read-only.
func EachStored(t *testing.T, name string, test func(t *testing.T, file string)) {
	t.Helper()
	Each(t, func(t *testing.T, r Release) {
		for _, file := range glob(t, r.Path("stored", "*", name)) {
			t.Run(filepath.Base(filepath.Dir(file)), func(t *testing.T) { test(t, file) })
		}
	})
}

// WantWholeFile is [WantWhole] for two files.
func WantWholeFile(tb testing.TB, release, today string) {
	tb.Helper()
	was, err := os.ReadFile(release)
	testkit.Must(tb, err)
	is, err := os.ReadFile(today)
	testkit.Must(tb, err)
	WantWhole(tb, filepath.Base(release), was, is)
}

// WantWhole fails the test unless today's JSON has every value of the release's.
// Its objects may have more members.
func WantWhole(tb testing.TB, what string, release, today []byte) {
	tb.Helper()
	lost, err := lostValues(what, release, today)
	testkit.Must(tb, err)
	for _, problem := range lost {
		tb.Error(problem)
	}
}

func lostValues(at string, release, today json.RawMessage) (lost []string, err error) {
	was, err := children(release)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", at, err)
	}
	is, err := children(today)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", at, err)
	}

	kind := jsonKind(release)
	same := kind == jsonKind(today)
	switch kind {
	case "object":
	case "array":
		same = same && len(was) == len(is)
	default:
		same = bytes.Equal(bytes.TrimSpace(release), bytes.TrimSpace(today))
	}
	if !same {
		return []string{fmt.Sprintf("%s was %s, and is %s", at, release, today)}, nil
	}

	for _, name := range slices.Sorted(maps.Keys(was)) {
		if is[name] == nil {
			lost = append(lost, fmt.Sprintf("%s/%s was %s, and is gone", at, name, was[name]))
			continue
		}
		more, err := lostValues(at+"/"+name, was[name], is[name])
		if err != nil {
			return nil, err
		}
		lost = append(lost, more...)
	}
	return lost, nil
}

// children returns an object's members by name, or an array's elements by index.
func children(value json.RawMessage) (members map[string]json.RawMessage, err error) {
	switch jsonKind(value) {
	case "object":
		err = json.Unmarshal(value, &members)
	case "array":
		var elements []json.RawMessage
		err = json.Unmarshal(value, &elements)
		members = map[string]json.RawMessage{}
		for i, element := range elements {
			members[fmt.Sprint(i)] = element
		}
	}
	return members, err
}

func jsonKind(value json.RawMessage) string {
	value = bytes.TrimSpace(value)
	if len(value) == 0 {
		return "null"
	}
	switch value[0] {
	case '{':
		return "object"
	case '[':
		return "array"
	case '"':
		return "string"
	case 't', 'f':
		return "boolean"
	case 'n':
		return "null"
	default:
		return "number"
	}
}
