package e2e

import (
	"bufio"
	"encoding/json"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/coppice-net/coppice/internal/lab"
	"github.com/coppice-net/coppice/internal/testkit"
)

// labCommand has a temporary directory of its own, which shows what it leaves.
func labCommand(t *testing.T, args ...string) (command *exec.Cmd, leftovers func() []string) {
	t.Helper()
	needRoot(t)
	dir, err := os.MkdirTemp("", "lab") //nolint:usetesting // a test's name makes too long a path for a socket
	testkit.Must(t, err)
	t.Cleanup(func() { _ = os.RemoveAll(dir) })
	command = exec.CommandContext(t.Context(), coppice(t), append([]string{"lab"}, args...)...)
	command.Env = append(os.Environ(), "TMPDIR="+dir)
	return command, func() []string {
		left, _ := filepath.Glob(dir + "/*")
		processes, _ := filepath.Glob("/proc/[0-9]*/cmdline")
		for _, process := range processes {
			if text, _ := os.ReadFile(process); strings.Contains(string(text), dir) {
				left = append(left, process)
			}
		}
		return left
	}
}

// The labs run by the clock, so these two do not share the machine with other tests.

func TestBundledLabs(t *testing.T) {
	together(t, lab.Bundled(), func(t *testing.T, name string) {
		command, leftovers := labCommand(t, "--json", name)
		out, err := command.Output()
		testkit.Must(t, err)
		var results []*lab.Result
		testkit.Must(t, json.Unmarshal(out, &results))
		for _, r := range results {
			good := r.Flawless()
			switch {
			case strings.HasSuffix(r.Variant, "off"):
				good = r.Received > 0 && r.Lost > 0
			case name == "two-legs":
				good = good && r.Reordered == 0
			case name == "standby":
				good = len(r.Outages) == 1 && !r.Outages[0].Unended && r.Outages[0].Lost == r.Lost && r.Duplicated == 0
			case slices.Contains([]string{"failover", "dual-homed", "double-split", "last-hops", "control-room"}, name):
				good = r.Received > r.Lost && r.Duplicated == 0
			}
			if !good {
				t.Errorf("got %+v", r)
			}
		}
		if len(results) == 0 || len(leftovers()) > 0 {
			t.Errorf("%s: %d results, and left %v", name, len(results), leftovers())
		}
	})
}

func TestLabReportsLoss(t *testing.T) {
	file := write(t, filepath.Join(t.TempDir(), "lab.yaml"), chain+`
streams: {news: {from: src, group: 232.1.1.1}}
events: [0s join tv news, 1s stop r1, 2s start r1, 3s down r1-r2, 3.5s up r1-r2, 4s cost r1-r2 7,
  4.2s mute r1-r2 r1, 4.4s mend r1-r2, 5s cut r2-tv, 5.1s converge]
duration: 5.5s
`)
	command, _ := labCommand(t, "--strict", file)
	out, err := command.CombinedOutput()
	if command.ProcessState.ExitCode() != 1 || !regexp.MustCompile(`\ntv +news +[0-9.]+ ms +[1-9]\d{3,} +[1-9]\d{3,} +0 +(\d+ ms, ){2,}(\d+ ms and on|and more)\n`).Match(out) {
		t.Errorf("got %v:\n%s", err, out)
	}
}

func TestLabCleansUpAfterCtrlC(t *testing.T) {
	t.Parallel()
	command, leftovers := labCommand(t, "--keep", "channels")
	progress, err := command.StderrPipe()
	testkit.Must(t, err)
	testkit.Must(t, command.Start())
	for lines := bufio.NewScanner(progress); lines.Scan(); {
		if strings.Contains(lines.Text(), "join viewer news") {
			testkit.Must(t, command.Process.Signal(syscall.SIGINT))
		}
	}
	err = command.Wait()
	if command.ProcessState.ExitCode() != 1 || len(leftovers()) > 0 {
		t.Errorf("it ended with %v, and left %v", err, leftovers())
	}
}

func TestKeptLabCanBeReachedAsItSays(t *testing.T) {
	t.Parallel()
	command, leftovers := labCommand(t, "--keep", write(t, filepath.Join(t.TempDir(), "lab.yaml"), chain+"duration: 1ms"))
	advice, err := command.CombinedOutput()
	testkit.Must(t, err)
	var said strings.Builder
	for line := range strings.Lines(string(advice)) {
		if words := strings.Fields(line); strings.HasPrefix(line, "  ") && words[0] != "gnmic" {
			out, err := exec.CommandContext(t.Context(), words[0], words[1:]...).CombinedOutput()
			said.Write(out)
			if err != nil {
				t.Errorf("%s: %v: %s", line, err, out)
			}
		}
	}
	name := regexp.MustCompile(`netns exec (\S+)`).FindSubmatch(advice)[1]
	if _, err := os.Stat("/run/netns/" + string(name)); err == nil || len(leftovers()) > 0 {
		t.Errorf("it left %s, or %v", name, leftovers())
	}
	for _, want := range []string{"10.0.3.4/24", "PIMv6"} {
		if !strings.Contains(said.String(), want) || !strings.Contains(string(advice), "gnmic --address unix://") {
			t.Errorf("no %s in\n%s\n%s", want, advice, &said)
		}
	}
}
