package released

import (
	"archive/zip"
	"bytes"
	"errors"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"testing"

	"github.com/coppice-net/coppice/internal/testkit"
)

// Source returns a folder with the release's source, taken from git history. It skips the
// test in a clone that lacks the commit, even under COPPICE_NO_SKIP.
//
// The folder is in the user's cache and has the same path every time, because the path is
// part of the keys in Go's build cache.
func (r Release) Source(tb testing.TB) string {
	tb.Helper()
	r.needHistory(tb)
	cache, err := os.UserCacheDir()
	if err != nil {
		cache = tb.TempDir()
	}
	dir := filepath.Join(cache, "coppice", "released", r.Commit)
	if exists(dir) {
		return dir
	}

	archive, err := output(git(tb, "archive", "--format=zip", "-0", r.Commit))
	testkit.Must(tb, err)
	testkit.Must(tb, unzip(archive, dir))
	return dir
}

func (r Release) needHistory(tb testing.TB) {
	tb.Helper()
	if !exists(filepath.Join(testkit.Root(), ".git")) {
		tb.Skipf("release %s is built from git history, and this copy of the source has no .git", r.Name)
	}
	testkit.Need(tb, "git")

	const noSuchObject = 1 // any other failure gives 128
	_, err := output(git(tb, "cat-file", "-e", r.Commit))
	if exit, ok := errors.AsType[*exec.ExitError](err); ok && exit.ExitCode() == noSuchObject {
		tb.Skipf("release %s is built from git history, and this clone lacks commit %s; if it is shallow, run git fetch --unshallow", r.Name, r.Commit)
	}
	testkit.Must(tb, err)
}

// git names the repository outright. Git does not search for one that belongs to another
// user (safe.directory), as this one does when the tests run through sudo.
func git(tb testing.TB, args ...string) *exec.Cmd {
	command := exec.CommandContext(tb.Context(), "git", append([]string{"--git-dir", ".git"}, args...)...)
	command.Dir = testkit.Root()
	return command
}

// unzip makes dir appear whole or not at all, since tests may race for it or be interrupted.
func unzip(archive []byte, dir string) error {
	files, err := zip.NewReader(bytes.NewReader(archive), int64(len(archive)))
	if err != nil {
		return err
	}
	if err := os.MkdirAll(filepath.Dir(dir), 0o750); err != nil {
		return err
	}
	draft, err := os.MkdirTemp(filepath.Dir(dir), "draft")
	if err != nil {
		return err
	}
	defer os.RemoveAll(draft)

	if err := os.CopyFS(draft, files); err != nil {
		return err
	}
	if err := os.Rename(draft, dir); err != nil && !exists(dir) {
		return err
	}
	return nil
}

// Build compiles the coppice command in a source folder, and returns the binary's path.
func Build(tb testing.TB, source string) string {
	tb.Helper()
	binary := filepath.Join(tb.TempDir(), "coppice")
	runGo(tb, source, "build", "-buildvcs=false", "-o", binary, "./cmd/coppice")
	return binary
}

func runGo(tb testing.TB, source string, args ...string) []byte {
	tb.Helper()
	command := exec.CommandContext(tb.Context(), "go", args...)
	command.Dir = source
	command.Env = append(command.Environ(), "CGO_ENABLED=0", "GOWORK=off")
	out, err := output(command)
	testkit.Must(tb, err)
	return out
}

// output runs a command, and puts its standard error into any error.
func output(command *exec.Cmd) ([]byte, error) {
	out, err := command.Output()
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		return nil, fmt.Errorf("%w: %s", err, bytes.TrimSpace(exit.Stderr))
	}
	return out, err
}

func exists(name string) bool {
	_, err := os.Stat(name)
	return err == nil
}
