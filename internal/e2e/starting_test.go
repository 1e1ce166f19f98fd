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

	"github.com/coppice-net/coppice/internal/lab"
	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/internal/manage/client"
	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/inet"
)

// awaitFaultsWith waits until r1's faults have each of some texts, or with none until it has no fault.
func (n *network) awaitFaultsWith(texts ...string) {
	n.t.Helper()
	await(n.t, fmt.Sprintf("faults with %q", texts), "as wanted", func() string {
		faults := n.get("r1", "/dataplane/faults")
		wanted := strings.Contains(faults, "cause") == (len(texts) > 0)
		for _, text := range texts {
			wanted = wanted && strings.Contains(faults, text)
		}
		if wanted {
			return "as wanted"
		}
		return faults
	})
}

// tinyDisk mounts a file system that [fillDisk] can fill.
func tinyDisk(t *testing.T) string {
	t.Helper()
	needRoot(t)
	disk := t.TempDir()
	testkit.Must(t, unix.Mount("tmpfs", disk, "tmpfs", 0, "size=128k,nr_inodes=32"))
	t.Cleanup(func() { _ = unix.Unmount(disk, unix.MNT_DETACH) })
	return disk
}

// fillDisk takes all blocks and all inodes, and returns what frees them.
func fillDisk(t *testing.T, disk string) (free func()) {
	t.Helper()
	fillers := filepath.Join(disk, "fillers")
	testkit.Must(t, os.Mkdir(fillers, 0o700))
	for n := range 32 {
		_ = os.WriteFile(filepath.Join(fillers, fmt.Sprint(n)), make([]byte, 128<<10), 0o600)
	}
	return func() { testkit.Must(t, os.RemoveAll(fillers)) }
}

func TestItForwardsAtOnceAndListensWhenItCan(t *testing.T) {
	t.Parallel()
	keys := t.TempDir()
	const late = "192.0.2.9"
	tls := fmt.Sprintf("--tls-ca %s/ca.pem --tls-cert %[1]s/NAME.pem --tls-key %[1]s/NAME.key", keys)
	as := func(name string) []string { return strings.Fields(strings.ReplaceAll(tls, "NAME", name)) }
	n := start(t, single, append(as("router"), "--listen", late+":9339", "--metrics", late+":9340")...)
	tv := n.join("tv", n.stream("src", ssm(inet.IPv4)), traffic.Named).flows()
	n.awaitFaultsWith("LISTEN", "router.pem: no such file", "9340: bind: cannot assign")

	run(t, keys, coppice(t), "certificate", "router", "--host", late)
	run(t, keys, coppice(t), "certificate", "operator")
	n.awaitFaultsWith("9339: bind: cannot assign")
	n.ip("r1", "address add %s/32 dev lo", late)
	n.awaitFaultsWith()
	out, err := n.command("r1", coppice(t), append(as("operator"), "show", "routes", "--address", late+":9339")...)
	if err != nil || !strings.Contains(out, "232.1.1.1") {
		t.Errorf("over TCP: %v, %s", err, out)
	}
	n.wantMatches("the metrics", n.scrapeAt("r1", late+":9340"), `\ncoppice_dataplane_routes \d`)
	tv.leavesWhole()
}

func TestNoBadFileCostsAPacket(t *testing.T) {
	t.Parallel()
	needRoot(t)
	together(t, []string{"auto", "clsact"}, noBadFileCostsAPacket)
}

func noBadFileCostsAPacket(t *testing.T, hook string) {
	t.Helper()
	file := filepath.Join(t.TempDir(), "router.yaml")
	n := startWith(t, single, lab.Options{Binary: coppice(t), Args: []string{"--attach", hook}})
	d := n.Daemons["r1"]
	good := n.config("r1")
	d.Args = append(d.Args, "--config", write(t, file, good))
	tv := n.join("tv", n.stream("src", ssm(inet.IPv4)), traffic.Named).flows()
	n.replace("r1", syscall.SIGUSR2, tv)
	n.set("r1", hostname, "by-set")
	before := n.config("r1")

	// The kernel refuses this one only after the daemon has attached to the interfaces.
	n.ip("r1", "link add link tv name small type macvlan")
	tooLarge := `{"interfaces": {"interface": [{"config": {"name": "small", "mtu": 9000}}]},` + good[1:]
	for text, cause := range map[string]string{"sytem: {}": "did you mean", "": "the file is empty", tooLarge: "name=small"} {
		write(t, file, text)
		n.replace("r1", syscall.SIGUSR2, tv)
		n.awaitFaultsWith("CONFIGURATION_FILE", cause)
	}
	n.wantMatches("the log", d.Log(), `ERROR msg="the configuration file is not in force".*router.yaml:1: `)
	write(t, file, "")
	for _, args := range [][]string{{"check", file}, {"set", "--run-dir", d.Dir, "--replace", "/", "@" + file}} {
		out, err := n.command("r1", coppice(t), args...)
		if err == nil || !strings.Contains(out, "the file is empty") {
			t.Errorf("%v: %v, %s", args, err, out)
		}
	}
	write(t, file, "# a comment\n"+good)
	n.replace("r1", syscall.SIGKILL, tv)
	n.awaitFaultsWith()
	if n.config("r1") != before {
		t.Error("the configuration has become", n.config("r1"))
	}

	// The same setting in the saved configuration is left out, until the kernel takes it.
	n.ip("r1", "link set dev tv mtu 9000")
	n.set("r1", "/interfaces/interface[name=small]/config", `{"mtu": 9000, "description": "kept"}`)
	before = n.config("r1")
	n.ip("r1", "link set dev tv mtu 1500")
	n.replace("r1", syscall.SIGKILL, tv)
	n.awaitFaultsWith("left out", "name=small]/config/mtu")
	n.wantMatches("the link", n.ip("r1", "link show dev small"), "mtu 1500", "alias kept")
	n.ip("r1", "link set dev tv mtu 9000")
	n.awaitFaultsWith()
	n.wantMatches("the link", n.ip("r1", "link show dev small"), "mtu 9000")
	tv.flows().leavesWhole()

	write(t, file, "{}")
	n.must(d.Process.Signal(syscall.SIGHUP))
	await(t, "the configuration", "{}", func() string { return n.config("r1") })
	n.must(d.Client.Set(t.Context(), client.Edit{Replace: []client.Assignment{{Path: "/", Value: "@" + d.Dir + "/replaced-1.json"}}}))
	if n.config("r1") != before {
		t.Error("the copy gives", n.config("r1"))
	}
}

func TestItStartsOnADiskThatIsFullOrReadOnly(t *testing.T) {
	t.Parallel()
	disk := tinyDisk(t)
	n := startWith(t, single, lab.Options{Binary: coppice(t), Args: []string{"--state-dir", disk}})
	file := write(t, filepath.Join(t.TempDir(), "router.yaml"), `{"system": {"config": {"hostname": "new"}},`+n.config("r1")[1:])
	tv := n.join("tv", n.stream("src", ssm(inet.IPv4)), traffic.Named).flows()
	for _, name := range []string{"users.json", "accounting.jsonl", "accounting-open.jsonl"} {
		write(t, filepath.Join(disk, name), "{\"version\": 9}\n\x00")
	}
	free := fillDisk(t, disk)
	n.restart("r1", syscall.SIGKILL, "--state-dir", disk, "--config", file)
	n.awaitValue("r1", hostname, "new")
	n.awaitFaultsWith("SAVE_CONFIGURATION", "no space left")
	free()
	n.awaitFaultsWith()
	n.wantMatches("the state directory", run(t, disk, "grep", "-r", "."), `config.json: *"hostname": "new"`, `replaced-1.json:.*"PIM|:PIM"`, `accounting-open.jsonl.unread`)

	n.must(n.Daemons["r1"].Stop(syscall.SIGKILL))
	n.must(unix.Mount("", disk, "", unix.MS_REMOUNT|unix.MS_RDONLY, ""))
	n.restart("r1", syscall.SIGKILL, "--state-dir", disk)
	n.awaitValue("r1", hostname, "new")
	tv.flows().leavesWhole()
}

func TestUnixSocketComesBack(t *testing.T) {
	t.Parallel()
	disk := tinyDisk(t)
	n := start(t, single)
	d := n.Daemons["r1"]
	runDir := filepath.Join(disk, "run")
	answers := func() bool {
		_, err := n.command("r1", coppice(t), "show", "interfaces", "--run-dir", runDir)
		return err == nil
	}
	n.must(d.Stop(sigterm))
	n.must(os.Mkdir(runDir, 0o750))
	free := fillDisk(t, disk)

	// It has no socket at which the lab could see it start.
	daemon := exec.CommandContext(t.Context(), d.Binary, "run", "--state-dir", d.Dir, "--run-dir", runDir)
	log, err := os.Create(filepath.Join(d.Dir, "log"))
	n.must(err)
	defer log.Close()
	daemon.Stderr = log
	n.must(n.Nodes["r1"].Do(daemon.Start))
	t.Cleanup(func() { _ = daemon.Wait() })
	tv := n.join("tv", n.stream("src", ssm(inet.IPv4)), traffic.Named)
	n.awaitLog("r1", `msg="cannot listen"`)
	tv.flows()
	free()
	await(t, "an answer once there is room", true, answers)
	n.must(os.Remove(filepath.Join(runDir, "gnmi.sock")))
	await(t, "an answer after the socket is removed", true, answers)
	n.must(os.Rename(runDir, runDir+".old")) // removing it would race with the daemon's writes
	await(t, "an answer after the directory is gone", true, answers)

	out, err := n.command("src", coppice(t), "run", "--state-dir", t.TempDir(), "--run-dir", runDir)
	if err == nil || !strings.Contains(out, "another daemon is using") {
		t.Errorf("a second daemon in the new directory: %v, %s", err, out)
	}
	tv.leavesWhole()
	n.must(daemon.Process.Signal(sigterm))
	n.must(daemon.Wait())
}

func TestRefusedFileLeavesTheAggregatesAlone(t *testing.T) {
	t.Parallel()
	needRoot(t)
	n := startWith(t, routedBundle, lab.Options{Binary: coppice(t), Args: []string{"--attach", "clsact"}})
	tv := n.join("tv", n.stream("src", ssm(inet.IPv6)), traffic.Named).flows()
	n.ip("r1", "link add link src name small type macvlan")
	file := write(t, filepath.Join(t.TempDir(), "router.yaml"), "interfaces: {interface: [{config: {name: small, mtu: 9000}}]}")
	n.Daemons["r1"].Args = []string{"--attach", "clsact", "--config", file}
	n.replace("r1", syscall.SIGUSR2, tv)
	n.awaitFaultsWith("CONFIGURATION_FILE", "name=small")
	tv.flows().leavesWhole()
}
