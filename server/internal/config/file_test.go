package config_test

import (
	"fmt"
	"strings"
	"testing"

	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/server/internal/config"
)

const clean = `interfaces:
  interface:
    - name: a
      config: {mtu: 9000, description: Köln}
      ethernet: {config: {mac-address: "02:ab:00:00:00:01"}}
      subinterfaces: {subinterface: [{index: 0, ipv6: {addresses: {address: [{ip: "fd00::a", config: {prefix-length: 64}}]}}}]}
    - name: b
      config: {mtu: 9000, description: Köln, enabled: false}
`

func TestFilesAsPeopleSaveThem(t *testing.T) {
	asJSON := func(text string) string {
		t.Helper()
		file, err := read(t, text)
		testkit.Must(t, err)
		return string(file.Tree.JSON(tree.IETF))
	}
	want, variants := asJSON(clean), testkit.AsSaved(clean)
	for name, text := range testkit.AsSaved(strings.ReplaceAll(want, ",", ",\n\t")) {
		variants["JSON, "+name] = text
	}
	for name, edits := range map[string][]string{
		"comments":       {"interfaces:\n", "# a router\n---\ninterfaces: # all of them\n"},
		"upper case":     {"02:ab", "02:AB", "fd00::a", "FD00:0:0::A", "false", "FALSE"},
		"quoted numbers": {"9000", `"9000"`, "64", "'64'"},
		"modules":        {"interfaces:\n", "openconfig-interfaces:interfaces:\n", " ethernet:", " openconfig-if-ethernet:ethernet:"},
		"merge keys":     {"{mtu: 9000, description: Köln}", "&usual {mtu: 9000, description: Köln}", "mtu: 9000, description: Köln, ", "<<: *usual, "},
	} {
		variants[name] = strings.NewReplacer(edits...).Replace(clean)
	}
	for name, text := range variants {
		if got := asJSON(text); got != want {
			t.Errorf("%s: got %s", name, got)
		}
	}
}

func TestMistakesInAFileAreFoundInAnyEncoding(t *testing.T) {
	for want, edit := range map[string][2]string{
		`f:4: /interfaces/interface[name=a]/config: "mut" is not in Coppice's models; did you mean "mtu"?`:  {"mtu", "mut"},
		`f:5: /interfaces/interface[name=a]/ethernet/config: "mac_adress" is not in Coppice's models; did `: {"mac-address", "mac_adress"},
		`f:8: /interfaces/interface[name=b]/config: mtu is given twice`:                                     {"enabled: false", "mtu: 1500"},
		`f:8: /interfaces/interface[name=b]/config/enabled: "nope" is neither true nor false`:               {"false", "nope"},
	} {
		for name, text := range testkit.AsSaved(strings.Replace(clean, edit[0], edit[1], 1)) {
			if _, err := read(t, text); err == nil || !strings.HasPrefix(err.Error(), want) {
				t.Errorf("%s: got %v, want %s", name, err, want)
			}
		}
	}
}

func TestHostileFilesAreRefused(t *testing.T) {
	laughs := "a0: &a0 [x, x]\n"
	for n := range 40 {
		laughs += fmt.Sprintf("a%d: &a%[1]d [*a%d, *a%[2]d]\n", n+1, n)
	}
	for text, want := range map[string]string{
		laughs: "aliases repeat too much", "system: &a {config: *a}": "nested too deeply", strings.Repeat("[", 5000) + strings.Repeat("]", 5000): "nested too deeply",
		strings.Replace(clean, "ö", "\xf6", 1): "f:4: this is neither UTF-8 nor UTF-16",
	} {
		if _, err := read(t, text); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
	if _, err := config.ReadFile("/dev/zero"); err == nil || !strings.Contains(err.Error(), "larger than 64 MiB") {
		t.Error("an endless file gives", err)
	}
}
