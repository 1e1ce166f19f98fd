package tree_test

import (
	"errors"
	"strings"
	"testing"

	"github.com/openconfig/gnmi/proto/gnmi"

	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/internal/testkit"
)

func TestPathsResolveToPatterns(t *testing.T) {
	const address = "/interfaces/interface[name=a]/subinterfaces/subinterface[index=0]/ipv6/addresses/address"
	for text, want := range map[string]string{
		"/":                         "/",
		"/openconfig-system:system": "/system",
		"/system/...":               "/system",
		"/interfaces/interface":     "/interfaces/interface[name=*]",
		"/system/*/hostname":        "/system/config/hostname /system/state/hostname",
		"/.../.../hostname":         "/system/config/hostname /system/state/hostname",
		"/interfaces/*[name=a]":     "/interfaces/interface[name=a]",

		"/acl/acl-sets/acl-set[type=openconfig-acl:ACL_IPV4]": "/acl/acl-sets/acl-set[name=*][type=ACL_IPV4]",
		address + "[ip=2001:DB8:0::1]":                        address + "[ip=2001:db8::1]",
		`/interfaces/interface[name=a/\]b]`:                   `/interfaces/interface[name=a/\]b]`,
	} {
		var got []string
		for _, pattern := range selection(t, text) {
			got = append(got, pattern.String())
		}
		wantLines(t, got, strings.Fields(want)...)
	}
}

func TestBadPathsSayWhereAndWhy(t *testing.T) {
	for _, c := range []struct {
		path, want string
		unknown    bool
	}{
		{"/sytsem", `"sytsem" is not in Coppice's models; did you mean "system"?`, true},
		{"/system/config/zzz", `/system/config: "zzz" is not in Coppice's models; here there is hostname`, true},
		{"/system/config/hostname/x", "hostname is a leaf", true},
		{"/interfaces/interface[id=a]", `/interfaces: interface has no key "id"`, false},
		{"/interfaces/interface[config=a]", `interface has no key "config"`, false},
		{"/.../acl-entry[sequence-id=x]", `key sequence-id of acl-entry: "x" is not a whole number`, false},
		{strings.Repeat("/...", 33), "at most 32 elements", false},
	} {
		_, err := tree.Resolve(nil, gnmiPath(t, c.path))
		wantError(t, err, c.want)
		if errors.Is(err, tree.ErrUnknown) != c.unknown {
			t.Errorf("%s: %v; want ErrUnknown: %v", c.path, err, c.unknown)
		}
	}
}

func TestPrefixAndOrigin(t *testing.T) {
	for _, origin := range []string{"", "openconfig", "openconfig-system"} {
		prefix := &gnmi.Path{Origin: origin, Elem: []*gnmi.PathElem{{}, {Name: "system"}}}
		s, err := tree.Resolve(prefix, gnmiPath(t, "config"))
		testkit.Must(t, err)
		wantLines(t, []string{s[0].String()}, "/system/config")
	}
	_, err := tree.Resolve(nil, &gnmi.Path{Origin: "cli"})
	wantError(t, err, `the origin "cli" is not in Coppice's models`)
	_, err = tree.Resolve(nil, &gnmi.Path{Element: []string{"system"}}) //nolint:staticcheck // an old client sends it
	wantError(t, err, "obsolete field")
}

func TestPathsThatShareAStemDoNotOverwriteEachOther(t *testing.T) {
	stem := tree.At("interfaces/interface/config", "a")
	first := stem.To("mtu")
	second := stem.To("description")
	wantLines(t, []string{first.String(), second.String()},
		"/interfaces/interface[name=a]/config/mtu", "/interfaces/interface[name=a]/config/description")
}

func selected(root *tree.Node, s tree.Selection) (paths []string) {
	s.Each(root, nil, func(at tree.Path, _ *tree.Node) { paths = append(paths, at.String()) })
	return paths
}

func TestWildcardsSelectEntries(t *testing.T) {
	root := config(t, twoLinks+`
acl:
  acl-sets:
    acl-set: [{name: x, type: ACL_IPV4}, {name: x, type: ACL_IPV6}, {name: xy, type: ACL_IPV6}]`)
	const set = "/acl/acl-sets/acl-set"
	for path, want := range map[string]string{
		"/interfaces/interface[name=*]/config/mtu": "/interfaces/interface[name=a]/config/mtu /interfaces/interface[name=b]/config/mtu",
		"/interfaces/interface[name=b]":            "/interfaces/interface[name=b]",
		"/interfaces/interface[name=c]":            "",
		"/.../description":                         "/interfaces/interface[name=b]/config/description",
		set + "[name=x]":                           set + "[name=x][type=ACL_IPV4] " + set + "[name=x][type=ACL_IPV6]",
		set + "[type=ACL_IPV6]":                    set + "[name=x][type=ACL_IPV6] " + set + "[name=xy][type=ACL_IPV6]",
	} {
		wantLines(t, selected(root, selection(t, path)), strings.Fields(want)...)
	}
}

func TestWithinLimitsTheDepth(t *testing.T) {
	root := config(t, twoLinks)
	const a = "/interfaces/interface[name=a]"
	wantLines(t, selected(root, selection(t, a).Within(0)), a)
	wantLines(t, selected(root, selection(t, a).Within(1)), a+"/name")
	wantLines(t, selected(root, selection(t, a).Within(2)), a+"/name", a+"/config/mtu", a+"/config/name")
}

func TestReachesWhatIsAboveOrBelow(t *testing.T) {
	s := selection(t, "/system/config")
	for names, want := range map[string]bool{"system": true, "system/config/hostname": true, "system/state": false, "interfaces": false} {
		if got := s.Reaches(tree.At(names).Schema()); got != want {
			t.Errorf("%s: got %v", names, got)
		}
	}
}
