package tree_test

import (
	"errors"
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/internal/testkit"
)

func TestYAMLAndJSONGiveOneTree(t *testing.T) {
	forms := testkit.AsSaved(twoLinks)
	forms["JSON"] = `{"openconfig-interfaces:interfaces": {"interface": [
		{"name": "b", "config": {"description": "uplink", "mtu": "9000"}},
		{"name": "a", "config": {"mtu": 1500.0}}]}, "system": {"config": {"hostname": "r1"}}, "acl": null}`
	forms["aliases"] = `
interfaces:
  interface:
    - config: &first {name: a, mtu: 1500}
    - config: {<<: [{mtu: 9000}, *first], name: b, description: uplink}
system: {config: {hostname: r1}}`
	for name, text := range forms {
		t.Run(name, func(t *testing.T) {
			wantLines(t, leaves(config(t, text)),
				"/interfaces/interface[name=a]/name [a]",
				"/interfaces/interface[name=a]/config/mtu [1500]",
				"/interfaces/interface[name=a]/config/name [a]",
				"/interfaces/interface[name=b]/name [b]",
				"/interfaces/interface[name=b]/config/description [uplink]",
				"/interfaces/interface[name=b]/config/mtu [9000]",
				"/interfaces/interface[name=b]/config/name [b]",
				"/system/config/hostname [r1]")
		})
	}
}

func TestFileWithNoValueIsNoEmptyConfiguration(t *testing.T) {
	for text, want := range map[string]error{
		"": tree.ErrEmptyFile, " \r\n": tree.ErrEmptyFile, "\xff\xfe": tree.ErrEmptyFile,
		"# nothing yet\n": tree.ErrOnlyComments, "---\n# nothing yet\n": tree.ErrOnlyComments,
		"{}": nil, "# nothing at all\n{}\n": nil,
	} {
		if _, err := tree.ParseFile([]byte(text)); !errors.Is(err, want) {
			t.Errorf("%q: got %v, want %v", text, err, want)
		}
	}
}

func TestValuesBecomeCanonical(t *testing.T) {
	const entry = "acl/acl-sets/acl-set/acl-entries/acl-entry/"
	for _, c := range []struct{ leaf, text, want string }{
		{"interfaces/interface/config/enabled", "True", "true"},
		{"interfaces/interface/config/mtu", "01500", "1500"},
		{"interfaces/interface/config/type", "iana-if-type:ethernetCsmacd", "ethernetCsmacd"},
		{"interfaces/interface/ethernet/config/mac-address", "02:00:00:00:00:AB", "02:00:00:00:00:ab"},
		{entry + "ipv4/config/source-address", "232.1.2.3/8", "232.0.0.0/8"},
		{entry + "ipv6/config/source-address", "FF3E:0::/32", "ff3e::/32"},
	} {
		got, err := tree.At(c.leaf).Schema().Type.Parse(c.text)
		testkit.Must(t, err)
		wantLines(t, []string{got}, c.want)
	}
}

func TestErrorsGiveTheLineAndThePath(t *testing.T) {
	const (
		link = "interfaces:\n  interface:\n    - name: a\n"
		pim  = "network-instances: {network-instance: [{name: DEFAULT, protocols: {protocol: [{identifier: PIM, name: DEFAULT,\n"
	)
	for _, c := range []struct{ text, want string }{
		{link + "      config: {mtu: 67}", `f:4: /interfaces/interface[name=a]/config/mtu: "67" is not a whole number from 68 to 65535`},
		{link + "      config: {mut: 1500}", `f:4: /interfaces/interface[name=a]/config: "mut" is not in Coppice's models; did you mean "mtu"?`},
		{link + "      config: {name: b}", `f:4: /interfaces/interface[name=a]/config/name: "b" differs from the entry's key`},
		{link + "      state: {}", "f:4: /interfaces/interface[name=a]/state: this is state"},
		{link + "      name: a", "f:4: /interfaces/interface[name=a]: name is given twice"},
		{link + "    - name: a", "f:4: /interfaces/interface[name=a]: this entry is given twice"},
		{link + "    - config: {}", "f:4: /interfaces/interface: an entry lacks its key name"},
		{link + "    - <<: 1", "f:4: << takes an object"},
		{link + "---\nsystem: {}", "f:4: a second YAML document"},
		{link + "    - name: \xff", "f:4: this is neither UTF-8 nor UTF-16"},
		{"system:\n\tconfig: {}", "f:2: bad YAML"},
		{"{\"system\":\n{\"config\":\n{\"hostname\": \"a b\"}}}", `f:3: /system/config/hostname: "a b" is not a valid domain-name`},
		{"{\"system\": {}\n\n\"acl\": {}}", "f:3: bad JSON"},
		{"{\"system\": {}}\n{}", "f:2: bad JSON: text after the end"},
		{"{\"system\":\n{", "f:2: bad JSON: unexpected EOF"},
		{`{"system":` + strings.Repeat("[", 100), "f:1: bad JSON: nested too deeply"},
		{"system: &a {config: *a}", "f:1: nested too deeply"},
		{
			pim + "pim: {global: {ssm: {config: {ssm-ranges: tv}}}}}]}}]}",
			"f:2: /network-instances/network-instance[name=DEFAULT]/protocols/protocol[identifier=PIM][name=DEFAULT]" +
				"/pim/global/ssm/config/ssm-ranges: there is no acl-set of this name",
		},
	} {
		_, err := decode(c.text)
		if err == nil {
			t.Errorf("accepted:\n%s", c.text)
			continue
		}
		wantError(t, tree.Locate("f", err), c.want)
	}
}

func TestErrorsDoNotRepeatALongValue(t *testing.T) {
	long := strings.Repeat("é", 10_000)
	for _, text := range []string{"system: {config: {hostname: " + long + "}}", `{"` + long + `": 1}`} {
		if _, err := decode(text); err == nil || len(err.Error()) > 300 {
			t.Errorf("got %.400v", err)
		}
	}
}

func TestLineOfFallsBackToTheNearestNodeAbove(t *testing.T) {
	root := config(t, twoLinks)
	for at, want := range map[*tree.Path]int{
		new(tree.At("system/config/hostname")):                   2,
		new(tree.At("interfaces/interface/config/enabled", "b")): 6,
		new(tree.At("acl")):                                      0,
	} {
		if got := root.LineOf(*at); got != want {
			t.Errorf("%v: got line %d, want %d", *at, got, want)
		}
	}
}

func TestReadFileRefusesOneThatIsTooLarge(t *testing.T) {
	name := filepath.Join(t.TempDir(), "large.yaml")
	testkit.Must(t, os.WriteFile(name, nil, 0o600))
	testkit.Must(t, os.Truncate(name, 64<<20+1))
	_, err := tree.ReadFile(name)
	wantError(t, err, "larger than 64 MiB")
}

func FuzzDecodedConfigurationSurvivesJSON(f *testing.F) {
	everything, err := os.ReadFile(filepath.Join(testkit.Root(), "testdata/config/everything.yaml"))
	testkit.Must(f, err)
	f.Add(string(everything))
	f.Add(twoLinks)
	f.Fuzz(func(t *testing.T, text string) {
		root, err := decode(text)
		if err != nil {
			t.Skip()
		}
		for _, dialect := range []tree.Dialect{tree.Plain, tree.IETF} {
			again, err := tree.ParseConfig(root.JSON(dialect))
			testkit.Must(t, err)
			wantLines(t, leaves(again), leaves(root)...)
		}
	})
}
