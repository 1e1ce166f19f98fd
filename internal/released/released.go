// Package released holds today's code to what earlier releases promised. It is for tests.
//
// Each release has a folder in testdata/released, with files that its daemon stored and
// lists of what it offered: YANG nodes, commands, JSON fields, metrics and Go API. This
// package finds those folders, builds a release from git history, and compares the lists.
// Its own tests check YANG and the Go API. The other checks are in the released_test.go of
// the package that keeps the promise, and those that need a daemon are in internal/e2e.
package released

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/coppice-net/coppice/internal/testkit"
)

// A Release is a commit whose formats and interfaces must stay usable.
type Release struct {
	Name   string // of its folder
	Commit string // the full hash
}

// Path returns the path of a file in the release's folder.
func (r Release) Path(names ...string) string {
	return filepath.Join(testkit.Root(), "testdata", "released", r.Name, filepath.Join(names...))
}

// All returns every release.
func All(tb testing.TB) (all []Release) {
	tb.Helper()
	for _, file := range glob(tb, Release{Name: "*"}.Path("commit")) {
		commit, err := os.ReadFile(file)
		testkit.Must(tb, err)
		all = append(all, Release{Name: filepath.Base(filepath.Dir(file)), Commit: strings.TrimSpace(string(commit))})
	}
	return all
}

// Each runs a subtest for every release.
func Each(t *testing.T, test func(*testing.T, Release)) {
	t.Helper()
	for _, r := range All(t) {
		t.Run(r.Name, func(t *testing.T) { test(t, r) })
	}
}

// glob fails the test if nothing matches, so that no check passes for lack of data.
func glob(tb testing.TB, pattern string) []string {
	tb.Helper()
	files, err := filepath.Glob(pattern)
	testkit.Must(tb, err)
	if len(files) == 0 {
		tb.Fatal("no file matches", pattern)
	}
	return files
}
