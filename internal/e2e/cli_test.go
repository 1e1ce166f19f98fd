package e2e

import (
	"errors"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/protocols/inet"
)

func TestCommandsPrintAndExitAsDocumented(t *testing.T) {
	t.Parallel()
	n := start(t, chain)
	s := n.stream("src", ssm(inet.IPv4))
	n.join("tv", s, traffic.Named).flows()
	n.set("r2", on("PIM", "later", "config/enabled"), "true")
	bad := write(t, filepath.Join(t.TempDir(), "bad.yaml"), "system:\n  config:\n    hostnam: a\n")
	for _, c := range []struct {
		line   string
		status int
		want   string
	}{
		{"show groups", 0, `\ntv +232.1.1.1 +10.0.1.3 +no +3 +10.0.3.4 +\d+s\n`},
		{"show routes", 0, `\n10.0.1.3 +232.1.1.1 +r1 +10.0.2.1 +JOINED +tv +[1-9]\d+ +[1-9]\d+ +\d+s +SOURCE +- +UNICAST\n`},
		{"show routes --json", 0, `"outgoing-interfaces": \[\s+"tv"\s+\]`},
		{"show neighbours", 0, `\nr1 +10.0.2.1 +1 +no .*\nr1 +fe80::1 +1 +no `},
		{"show interfaces", 0, `(?s)\nlater +PIM +missing .*\ntv +IGMP +up +10.0.3.2 +10.0.3.2 +1 +-\n`},
		{"get PIM/global/routes/route/state/upstream-state", 0, `"coppice-pim:route": \[`},
		{"get /acl", 1, `^coppice: there is no data at /acl\n$`},
		{"set /system/config/hostname @" + bad, 1, `bad.yaml:1: /system/config/hostname: expected a single value`},
		{"set /interfaces/interface[name=tv]/config/mtu 9", 1, `^coppice: /interfaces/interface\[name=tv\]/config/mtu: "9" is not a whole number from 68`},
		{"set --dry-run --delete PIM/interfaces/interface[interface-id=later] /system/config/hostname a", 0,
			`^- PIM/interfaces/interface\[interface-id=later\]/config/enabled = true\n- .*/interface-id = "later"\n\+ /system/config/hostname = "a"\n$`},
		{"set --dry-run " + on("PIM", "tv", "config/dead-timer") + " 3", 1, `dead-timer: this must be longer`},
		{"get /system/config", 1, `there is no data`},
		{"set --id mine /system/config/hostname a", 2, `needs a --rollback-after`},
		{"show why 10.0.1.3 10.0.0.1", 2, `not a group that can be routed`},
		{"show requests --json", 0, `^\[\]\n$`},
		{"listen 232.1.1.1", 2, `--interface is missing`},
		{"listen -i tv 232.1.1.1 --include tv", 2, `"tv" is not an IP address`},
		{"listen -i tv 10.0.0.1", 1, `"10.0.0.1" is not a group that can be routed`},
		{"listen -i tv 232.9.9.9 --include 10.0.9.9 --duration 1ms --strict", 1, `the stream did not come whole`},
		{"send -i tv 232.1.1.1 --size 3", 1, `the size 16 to 65000`},
		{"set /system", 2, `See 'coppice set --help'`},
		{"show nothing", 2, `unknown command`},
		{"show routes --address /nowhere", 1, `cannot reach the daemon at /nowhere`},
		{"check " + bad, 1, `bad.yaml:3: /system/config: "hostnam" is not in`},
		{"__complete get PIM/glo", 0, `^PIM/global\n`},
	} {
		args := strings.Fields(c.line)
		if slices.Contains([]string{"show", "get", "set"}, args[0]) && c.status != 2 {
			args = append(args, "--run-dir", n.Daemons["r2"].Dir)
		}
		out, err := n.command("r2", coppice(t), args...)
		status := 0
		if exit, failed := errors.AsType[*exec.ExitError](err); failed {
			status = exit.ExitCode()
		}
		if status != c.status || !regexp.MustCompile(c.want).MatchString(out) {
			t.Errorf("%s: exit status %d, and\n%s", c.line, status, out)
		}
	}
}
