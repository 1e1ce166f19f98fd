package tree_test

import (
	"encoding/json"
	"errors"
	"fmt"
	"testing"

	"github.com/openconfig/gnmi/proto/gnmi"
	"pgregory.net/rapid"

	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/internal/testkit"
)

const linkA, linkB = "/interfaces/interface[name=a]", "/interfaces/interface[name=b]"

// A recorder keeps a difference both as lines and as a notification.
type recorder struct {
	lines        []string
	notification gnmi.Notification
}

func (r *recorder) Update(at tree.Path, leaf *tree.Node) {
	r.lines = append(r.lines, fmt.Sprint("+ ", at, " ", leaf.Values))
	update := &gnmi.Update{Path: &gnmi.Path{Elem: at.Elems()}, Val: leaf.Encode(gnmi.Encoding_PROTO)}
	r.notification.Update = append(r.notification.Update, update)
}

func (r *recorder) Delete(at tree.Path) {
	r.lines = append(r.lines, fmt.Sprint("- ", at))
	r.notification.Delete = append(r.notification.Delete, &gnmi.Path{Elem: at.Elems()})
}

func diff(s tree.Selection, old, next *tree.Node) *recorder {
	r := &recorder{}
	s.Diff(old, next, nil, r)
	return r
}

func TestDiffDeletesEntriesAndLeavesButNoContainer(t *testing.T) {
	old := config(t, twoLinks)
	next := config(t, "interfaces: {interface: [config: {name: b, mtu: 1400, description: uplink}]}")
	wantLines(t, diff(tree.All(), old, next).lines, "- "+linkA, "+ "+linkB+"/config/mtu [1400]", "- /system/config/hostname")
	wantLines(t, diff(selection(t, "/.../mtu"), old, next).lines, "- "+linkA+"/config/mtu", "+ "+linkB+"/config/mtu [1400]")
	wantLines(t, diff(selection(t, "/system"), nil, old).lines, "+ /system/config/hostname [r1]")
	wantLines(t, diff(tree.All(), old, old.Clone()).lines)
}

func TestApplyingADiffGivesTheNextTree(t *testing.T) {
	rapid.Check(t, func(r *rapid.T) {
		// The two have the same few settings, so that they overlap.
		some := rapid.Permutation(settings()).Draw(r, "settings")[:4]
		draw := func() *tree.Node {
			text, err := json.Marshal(drawConfig(r, rapid.SliceOfN(rapid.SampledFrom(some), 1, 8).Draw(r, "leaves")...).root)
			if err != nil {
				r.Fatal(err)
			}
			root, err := tree.ParseConfig(text)
			if err != nil {
				r.Fatal(err)
			}
			return root
		}
		old := draw()
		next := draw()
		if err := old.Apply(&diff(tree.All(), old, next).notification); err != nil {
			r.Fatal(err)
		}
		if got, want := old.JSON(tree.IETF), next.JSON(tree.IETF); string(got) != string(want) {
			r.Fatalf("got  %s\nwant %s", got, want)
		}
	})
}

func TestApplyWithPathsThatShareElements(t *testing.T) {
	a, b := gnmiPath(t, linkA+"/config/mtu").GetElem(), gnmiPath(t, linkB+"/config/description").GetElem()
	update := func(value string, elems ...*gnmi.PathElem) *gnmi.Update {
		return &gnmi.Update{Path: &gnmi.Path{Elem: elems}, Val: &gnmi.TypedValue{Value: &gnmi.TypedValue_StringVal{StringVal: value}}}
	}
	n := &gnmi.Notification{
		Prefix: &gnmi.Path{Elem: a[:1]},
		Delete: []*gnmi.Path{{Elem: a[1:]}, {Elem: a[1:2]}},
		Update: []*gnmi.Update{update("x", a[1], a[2], b[3]), update("y", b[1], a[2], b[3]), update("1300", b[1], a[2], a[3]), update("1400", a[1:]...)},
	}
	root := config(t, twoLinks)
	testkit.Must(t, root.Apply(n))
	wantLines(t, diff(tree.All(), config(t, twoLinks), root).lines,
		"+ "+linkA+"/config/description [x]", "+ "+linkA+"/config/mtu [1400]", "- "+linkA+"/config/name",
		"+ "+linkB+"/config/description [y]", "+ "+linkB+"/config/mtu [1300]")

	n.Update = append(n.Update, update("1", b[1], a[3]))
	wantError(t, root.Apply(n), `"mtu" is not in Coppice's models`)
}

// A setRequest has paths as text, and values as JSON.
type setRequest struct {
	delete          string
	replace, update [2]string
}

func (s setRequest) proto(t *testing.T) *gnmi.SetRequest {
	t.Helper()
	updates := func(u [2]string) []*gnmi.Update {
		if u[0] == "" {
			return nil
		}
		value := &gnmi.TypedValue{Value: &gnmi.TypedValue_JsonIetfVal{JsonIetfVal: []byte(u[1])}}
		return []*gnmi.Update{{Path: gnmiPath(t, u[0]), Val: value}}
	}
	request := &gnmi.SetRequest{Replace: updates(s.replace), Update: updates(s.update)}
	if s.delete != "" {
		request.Delete = []*gnmi.Path{gnmiPath(t, s.delete)}
	}
	return request
}

func TestSet(t *testing.T) {
	const linkC = "/interfaces/interface[name=c]"
	for name, c := range map[string]struct {
		request setRequest
		want    []string
	}{
		"an update merges": {
			setRequest{update: [2]string{linkB + "/config", `{"mtu": 1400}`}},
			[]string{"+ " + linkB + "/config/mtu [1400]"},
		},
		"a replace drops the rest, but not the key": {
			setRequest{replace: [2]string{linkB + "/config", `{"mtu": 1400}`}},
			[]string{"- " + linkB + "/config/description", "+ " + linkB + "/config/mtu [1400]"},
		},
		"a path makes its entry": {
			setRequest{update: [2]string{linkC, `{}`}},
			[]string{"+ " + linkC + "/name [c]", "+ " + linkC + "/config/name [c]"},
		},
		"a whole list is replaced": {
			setRequest{replace: [2]string{"/interfaces/interface", `[{"name": "a", "config": {"mtu": 1500}}]`}},
			[]string{"- " + linkB},
		},
		"a value may be wrapped in its name": {
			setRequest{update: [2]string{"/system/config/hostname", `{"openconfig-system:hostname": "r2"}`}},
			[]string{"+ /system/config/hostname [r2]"},
		},
		"a delete may have wildcards": {
			setRequest{delete: "/interfaces/interface/config/mtu"},
			[]string{"- " + linkA + "/config/mtu", "- " + linkB + "/config/mtu"},
		},
		"deleting what is absent does nothing": {setRequest{delete: linkC}, nil},
		"the order is delete, replace, update": {
			setRequest{delete: linkA, replace: [2]string{linkA + "/config", `{"mtu": 100, "enabled": false}`}, update: [2]string{linkA + "/config/mtu", "200"}},
			[]string{"+ " + linkA + "/config/enabled [false]", "+ " + linkA + "/config/mtu [200]"},
		},
	} {
		t.Run(name, func(t *testing.T) {
			old := config(t, twoLinks)
			next, err := old.Edited(c.request.proto(t))
			testkit.Must(t, err)
			wantLines(t, diff(tree.All(), old, next).lines, c.want...)
		})
	}
}

func TestRefusedSetChangesNothing(t *testing.T) {
	for want, request := range map[string]setRequest{
		"this is state":                {delete: linkA + "/state"},
		"a key cannot be deleted":      {delete: linkA + "/name"},
		"not in Coppice's models":      {delete: "/nothing"},
		"no wildcard":                  {update: [2]string{"/interfaces/interface/config/mtu", "1500"}},
		"a path with all its keys":     {update: [2]string{"/acl/acl-sets/acl-set[name=x]", "{}"}},
		"differs from the entry's key": {update: [2]string{linkA + "/config/name", `"b"`}},
		linkA + ": bad JSON":           {delete: "/system", update: [2]string{linkA, "{"}},
	} {
		old := config(t, twoLinks)
		_, err := old.Edited(request.proto(t))
		wantError(t, err, want)
		if _, ok := errors.AsType[*tree.Error](err); !ok {
			t.Errorf("%v is no tree.Error", err)
		}
		wantLines(t, leaves(old), leaves(config(t, twoLinks))...)
	}
}

func TestLeafrefIsCheckedAtTheEndOfASet(t *testing.T) {
	const (
		set    = "/acl/acl-sets/acl-set[name=tv][type=ACL_IPV4]"
		ranges = "/network-instances/network-instance[name=DEFAULT]/protocols/protocol[identifier=PIM][name=DEFAULT]/pim/global/ssm/config/ssm-ranges"
	)
	// The reference comes before its target.
	root, err := tree.NewRoot().Edited(setRequest{replace: [2]string{ranges, `"tv"`}, update: [2]string{set, "{}"}}.proto(t))
	testkit.Must(t, err)
	_, err = root.Edited(setRequest{delete: set}.proto(t))
	wantError(t, err, ranges+": there is no acl-set of this name")
}
