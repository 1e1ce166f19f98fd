package e2e

import (
	"context"
	"debug/elf"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/coppice-net/coppice/internal/testkit"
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

// buildPackage builds the package of a source tree, once for each name, and returns its file.
// The prefix goes before the command, and may start with variables.
func buildPackage(t *testing.T, source, name string, prefix []string, flags ...string) string {
	t.Helper()
	dir := filepath.Join(buildDir, "package-"+name)
	once, _ := builds.LoadOrStore(dir, sync.OnceValue(func() error {
		command := exec.CommandContext(context.Background(), "env", slices.Concat(prefix, []string{"sh", "packaging/build", dir}, flags)...)
		command.Dir = source
		if out, err := command.CombinedOutput(); err != nil {
			return fmt.Errorf("%w: %s", err, out)
		}
		return nil
	}))
	build, _ := once.(func() error)
	testkit.Must(t, build())
	packages, _ := filepath.Glob(dir + "/coppice_*.deb")
	return packages[0]
}

func todaysPackage(t *testing.T) string {
	t.Helper()
	return buildPackage(t, testkit.Root(), "today", nil)
}

// unpack returns where a package's files are.
func unpack(t *testing.T, deb string) string {
	t.Helper()
	root := t.TempDir()
	run(t, root, "dpkg-deb", "--extract", deb, ".")
	return root
}

func TestPackageWorksOutsideTheCheckout(t *testing.T) {
	needRoot(t)
	root := unpack(t, todaysPackage(t))
	binary := root + "/usr/bin/coppice"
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
}

func TestGoInstallFromAClone(t *testing.T) {
	needRoot(t)
	dir := t.TempDir()
	run(t, dir, "git", "-c", "safe.directory=*", "clone", "--quiet", "file://"+testkit.Root(), "clone")
	// A package's path is part of its key in Go's build cache, so the clone takes the checkout's place.
	run(t, dir, "GOBIN="+dir, "unshare", "--mount", "sh", "-ec", `mount --bind clone "$0"; cd "$0"; go install ./cmd/coppice`, testkit.Root())
	testkit.Must(t, os.RemoveAll(dir+"/clone"))
	run(t, dir, dir+"/coppice", "lab", "--strict", "channels")
}

func TestPackageForArm64(t *testing.T) {
	t.Parallel()
	// Nothing runs this binary, and it compiles sooner with no optimisation.
	deb := buildPackage(t, testkit.Root(), "arm64", []string{"GOARCH=arm64", "nice", "-n", "19"}, "-gcflags", "all=-N -l -dwarf=false")
	binary, err := elf.Open(unpack(t, deb) + "/usr/bin/coppice")
	testkit.Must(t, err)
	defer binary.Close()
	if binary.Machine != elf.EM_AARCH64 {
		t.Error("it is built for", binary.Machine)
	}
}
