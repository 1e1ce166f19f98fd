package released

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/coppice-net/coppice/internal/testkit"
)

// recordVariable names the release whose folder the tests are to fill. It is not a flag,
// since go test hands a flag to packages that do not know it too.
const recordVariable = "COPPICE_RECORD"

// Recording reports whether the tests are to fill the release's folder.
func (r Release) Recording() bool { return os.Getenv(recordVariable) == r.Name }

// Record writes a file of the release's folder, unless it is there: a promise is never rewritten.
func (r Release) Record(tb testing.TB, name string, content []byte) {
	tb.Helper()
	file := r.Path(name)
	if exists(file) {
		return
	}
	testkit.Must(tb, os.MkdirAll(filepath.Dir(file), 0o750))
	testkit.Must(tb, os.WriteFile(file, content, 0o600))
}

// needCheckedOut keeps the code of another commit from being recorded as the release's.
func (r Release) needCheckedOut(tb testing.TB) {
	tb.Helper()
	head, err := output(git(tb, "rev-parse", "HEAD"))
	testkit.Must(tb, err)
	if strings.TrimSpace(string(head)) != r.Commit {
		tb.Fatalf("check out %s to record the lists of release %s", r.Commit, r.Name)
	}
}
