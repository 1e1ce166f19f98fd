package e2e

import (
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"syscall"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/inet"
)

const hostname = "/system/config/hostname"

func write(tb testing.TB, file, text string) string {
	tb.Helper()
	testkit.Must(tb, os.WriteFile(file, []byte(text), 0o600))
	return file
}

func (n *network) restart(router string, signal syscall.Signal, args ...string) {
	n.t.Helper()
	d := n.Daemons[router]
	n.must(d.Stop(signal))
	d.Args = args
	n.must(d.Start(n.t.Context()))
}

// suspend waits until a daemon has stopped, since its threads may run on for a moment after SIGSTOP.
func (n *network) suspend(router string) {
	n.t.Helper()
	process := n.Daemons[router].Process
	n.must(process.Signal(unix.SIGSTOP))
	n.must(unix.Waitid(unix.P_PID, process.Pid, new(unix.Siginfo), unix.WSTOPPED|unix.WEXITED|unix.WNOWAIT, nil))
}

func (n *network) awaitLog(router, text string) {
	n.t.Helper()
	await(n.t, "logging "+text, true, func() bool { return strings.Contains(n.Daemons[router].Log(), text) })
}

func TestSavedConfigurationWinsUntilTheFileChanges(t *testing.T) {
	t.Parallel()
	n := start(t, single)
	file := write(t, filepath.Join(t.TempDir(), "router.yaml"), "system: {config: {hostname: first}}")
	n.restart("r1", sigterm, "--config", file)
	n.awaitValue("r1", hostname, "first")

	n.set("r1", hostname, "edited")
	n.restart("r1", sigterm, "--config", file)
	n.awaitValue("r1", hostname, "edited")
	n.awaitLog("r1", "starting with the saved configuration")

	write(t, file, "system: {config: {hostname: second}}")
	n.restart("r1", sigterm, "--config", file)
	n.awaitValue("r1", hostname, "second")

	write(t, file, "system:\n  config: {hostnam: typo}")
	n.must(n.Daemons["r1"].Process.Signal(syscall.SIGHUP))
	n.awaitLog("r1", "router.yaml:2: /system/config")
	n.awaitValue("r1", hostname, "second")
	write(t, file, "system: {config: {hostname: third}}")
	n.must(n.Daemons["r1"].Process.Signal(syscall.SIGHUP))
	n.awaitValue("r1", "/system/state/hostname", "third")
}

func TestStoppingWithdrawsFromTheNeighbor(t *testing.T) {
	t.Parallel()
	n := start(t, chain)
	s := n.stream("src", ssm(inet.IPv6))
	n.join("tv", s, traffic.Named).flows()
	n.must(n.Daemons["r2"].Stop(sigterm))
	n.awaitValue("r1", "PIM/global/state/neighbor-count", "0")
	n.awaitRoute("r1", s.Channel, "none")
	left := n.footprint("r2")
	if left != noFootprint {
		t.Error("it left", left)
	}
}

func TestDaemonSaysWhyItCannotStart(t *testing.T) {
	t.Parallel()
	n, dir := start(t, single), t.TempDir()
	refuses := func(want string, args ...string) {
		t.Helper()
		out, err := n.command("r1", coppice(t), append([]string{"run", "--state-dir", dir, "--run-dir", dir}, args...)...)
		if err == nil || !strings.Contains(out, want) {
			t.Errorf("%v: got %v, %q; want %q", args, err, out, want)
		}
	}
	refuses("another daemon is using", "--state-dir", n.Daemons["r1"].Dir)
	refuses("another daemon is using", "--run-dir", n.Daemons["r1"].Dir)
	refuses("--listen needs --tls-cert", "--listen", "127.0.0.1:9339")
	refuses("missing port", "--metrics", "127.0.0.1")
	refuses("no such file", "--config", filepath.Join(dir, "missing.yaml"))
	for text, want := range map[string]string{`{"version": 1, "conf`: "is left as it is", `{"version": 2, "config": {}}`: "version 2"} {
		saved := write(t, filepath.Join(dir, "config.json"), text)
		refuses(want)
		if now, _ := os.ReadFile(saved); string(now) != text {
			t.Errorf("the saved file became %q", now)
		}
	}

	const nobody = 65534
	command := exec.CommandContext(t.Context(), coppice(t), "run", "--state-dir", dir, "--run-dir", dir)
	command.SysProcAttr = &syscall.SysProcAttr{Credential: &syscall.Credential{Uid: nobody, Gid: nobody}}
	n.must(n.Nodes["r1"].Do(func() error {
		out, err := command.CombinedOutput()
		if err == nil || !strings.Contains(string(out), "missing CAP_NET_ADMIN, CAP_NET_RAW, CAP_BPF") {
			t.Errorf("without privileges: got %v, %q", err, out)
		}
		return nil
	}))
}

func TestListenAdmitsCertificatesAndUsers(t *testing.T) {
	t.Parallel()
	n, dir := startPlain(t, single), t.TempDir()
	says := func(want string, line string, args ...any) {
		t.Helper()
		words := strings.Fields(fmt.Sprintf(line, args...))
		out, _ := n.command("r1", "env", append([]string{"COPPICE_PASSWORD=only for tests", coppice(t)}, words...)...)
		if !strings.Contains(out, want) {
			t.Errorf("%v: got %s", words, out)
		}
	}
	says("ca.key", "certificate router --host 127.0.0.1 --dir %s", dir)
	says("operator.pem", "certificate operator --dir %s", dir)
	says("--replace renews it", "certificate operator --dir %s", dir)
	says("", "user add guest --role read-only --state-dir %s", n.Daemons["r1"].Dir)
	says("guest read-only", "user list --state-dir %s", n.Daemons["r1"].Dir)
	as := func(name string) string {
		return fmt.Sprintf("--tls-ca %s/ca.pem --tls-cert %[1]s/%s.pem --tls-key %[1]s/%[2]s.key", dir, name)
	}
	n.restart("r1", sigterm, strings.Fields(as("router")+" --listen 127.0.0.1:9339")...)
	trusting := "--address 127.0.0.1:9339 --tls-ca " + dir + "/ca.pem"
	says("PIMv6", "show interfaces %s %s", trusting, as("operator"))
	says("this needs a client certificate, or a user name", "show interfaces %s", trusting)
	says("guest may only read", "set %s x --username guest %s", hostname, trusting)
	says(`+ /system/config/hostname = "x"`, "set %s x --dry-run --username guest %s", hostname, trusting)
	says("", "user delete guest --state-dir %s", n.Daemons["r1"].Dir)
	says("wrong user name or password", "show interfaces --username guest %s", trusting)
}
