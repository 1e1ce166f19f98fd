package tree_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/openconfig/gnmi/proto/gnmi"
	"github.com/openconfig/ygot/ygot"

	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/internal/testkit"
)

func TestMain(m *testing.M) { testkit.Main(m) }

// twoLinks is the configuration that most tests start from.
const twoLinks = `
system: {config: {hostname: r1}}
interfaces:
  interface:
    - config: {name: a, mtu: 1500}
    - config: {name: b, mtu: 9000, description: uplink}
`

func decode(text string) (*tree.Node, error) {
	doc, err := tree.ParseFile([]byte(text))
	if err != nil {
		return nil, err
	}
	return tree.DecodeConfig(doc)
}

func config(t *testing.T, text string) *tree.Node {
	t.Helper()
	root, err := decode(text)
	testkit.Must(t, err)
	return root
}

func gnmiPath(t *testing.T, text string) *gnmi.Path {
	t.Helper()
	path, err := ygot.StringToStructuredPath(text)
	testkit.Must(t, err)
	return path
}

func selection(t *testing.T, text string) tree.Selection {
	t.Helper()
	s, err := tree.Resolve(nil, gnmiPath(t, text))
	testkit.Must(t, err)
	return s
}

// leaves returns a line for each leaf of a tree.
func leaves(root *tree.Node) (lines []string) {
	root.EachLeaf(nil, func(at tree.Path, leaf *tree.Node) { lines = append(lines, fmt.Sprint(at, " ", leaf.Values)) })
	return lines
}

func wantLines(t *testing.T, got []string, want ...string) {
	t.Helper()
	if got, want := strings.Join(got, "\n"), strings.Join(want, "\n"); got != want {
		t.Errorf("got:\n%s\nwant:\n%s", got, want)
	}
}

func wantError(t *testing.T, err error, want string) {
	t.Helper()
	if err == nil || !strings.Contains(err.Error(), want) {
		t.Errorf("got the error %v; want %q", err, want)
	}
}
