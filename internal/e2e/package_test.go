package e2e

import (
	"debug/elf"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/coppice-net/coppice/internal/lab"
	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/inet"
)

// run runs a program in a directory. Its arguments may start with variables.
func run(t *testing.T, dir string, args ...string) string {
	t.Helper()
	command := exec.CommandContext(t.Context(), "env", append([]string{"CGO_ENABLED=0"}, args...)...)
	command.Dir = dir
	out, err := command.CombinedOutput()
	if err != nil {
		t.Fatalf("%v: %v\n%s", args, err, out)
	}
	return strings.TrimSpace(string(out))
}

// unpack builds the package, and returns where its files are.
func unpack(t *testing.T, arch string) string {
	t.Helper()
	dir := t.TempDir()
	run(t, testkit.Root(), "GOARCH="+arch, "nice", "-n", "19", "packaging/build", dir)
	packages, _ := filepath.Glob(dir + "/coppice_*.deb")
	run(t, dir, "dpkg-deb", "--extract", packages[0], "root")
	return filepath.Join(dir, "root")
}

func TestPackageWorksOutsideTheCheckout(t *testing.T) {
	needRoot(t)
	root := unpack(t, "")
	binary, unitFile := root+"/usr/bin/coppice", root+"/lib/systemd/system/coppice.service"
	run(t, root, binary, "lab", "--strict", "channels")
	for _, file := range []string{"etc/coppice/coppice.yaml", "usr/share/doc/coppice/examples/router.yaml"} {
		run(t, root, binary, "check", file)
	}
	for file, want := range map[string]string{
		"man/man8/coppice-show-why.8.gz": "interval", "bash-completion/completions/coppice": "__start_coppice", "zsh/vendor-completions/_coppice": "compdef",
		"fish/vendor_completions.d/coppice.fish": "complete -c", "yang/modules/coppice/coppice-pim.yang": "module coppice-pim", "doc/coppice/examples/router.yaml": "eth0",
	} {
		text := run(t, root+"/usr/share", "zcat", "-f", file)
		if !strings.Contains(text, want) {
			t.Errorf("%s lacks %q", file, want)
		}
	}

	// Do as systemd would, with what the unit says.
	unit := run(t, root, "cat", unitFile)
	setting := func(name string) string {
		return regexp.MustCompile("(?m)^" + name + "=(.*)").FindStringSubmatch(unit)[1]
	}
	testkit.Need(t, "systemd-analyze")
	out := run(t, root, "systemd-analyze", "verify", "--man=no", write(t, root+"/coppice.service", strings.ReplaceAll(unit, "/usr/bin/coppice", binary)))
	if strings.Contains(out, "coppice.service") {
		t.Error(out)
	}
	notices, err := net.ListenUnixgram("unixgram", &net.UnixAddr{Name: root + "/notify"})
	testkit.Must(t, err)
	defer notices.Close()
	capabilities := strings.ToLower(strings.NewReplacer("CAP_", ",+", " ", "").Replace(setting("CapabilityBoundingSet")))
	service := write(t, root+"/service", "#!/bin/sh\nNOTIFY_SOCKET="+root+"/notify WATCHDOG_USEC=900000 exec setpriv --no-new-privs --bounding-set -all"+capabilities+" "+binary+` "$@"`)
	testkit.Must(t, os.Chmod(service, 0o700))
	heard := make(chan string, 1024)
	go func() {
		for b := make([]byte, 64); len(heard) < cap(heard); {
			n, err := notices.Read(b)
			if err != nil {
				return
			}
			heard <- string(b[:n])
		}
	}()
	n := startWith(t, routedBundle, lab.Options{Binary: service})
	tv := n.join("tv", n.stream("src", ssm(inet.IPv6)), traffic.Named).flows()
	before := n.footprint("r1")
	n.replace("r1", map[string]syscall.Signal{"SIGUSR2": syscall.SIGUSR2}[setting("RestartKillSignal")], tv)
	tv.leavesWhole()
	await(t, "the old programs to go", before, func() string { return n.footprint("r1") })
	for missing := map[string]bool{"READY=1": true, "WATCHDOG=1": true}; len(missing) > 0; {
		select {
		case notice := <-heard:
			delete(missing, notice)
		case <-time.After(patience):
			t.Fatal("systemd has not heard", missing)
		}
	}
}

func TestGoInstallFromAClone(t *testing.T) {
	needRoot(t)
	dir := t.TempDir()
	run(t, dir, "git", "-c", "safe.directory=*", "clone", "--quiet", "file://"+testkit.Root(), "clone")
	run(t, dir+"/clone", "GOBIN="+dir, "go", "install", "./cmd/coppice")
	testkit.Must(t, os.RemoveAll(dir+"/clone"))
	run(t, dir, dir+"/coppice", "lab", "--strict", "channels")
}

func TestPackageForArm64(t *testing.T) {
	t.Parallel()
	binary, err := elf.Open(unpack(t, "arm64") + "/usr/bin/coppice")
	testkit.Must(t, err)
	defer binary.Close()
	if binary.Machine != elf.EM_AARCH64 {
		t.Error("it is built for", binary.Machine)
	}
}
