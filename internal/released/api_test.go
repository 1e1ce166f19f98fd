package released

import (
	"bytes"
	"go/importer"
	"go/token"
	"go/types"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"golang.org/x/exp/apidiff"
	"golang.org/x/tools/go/gcexportdata"

	"github.com/coppice-net/coppice/internal/testkit"
)

const (
	module = "github.com/coppice-net/coppice/"
	// A release's folder api has a file of export data for each package, named by its folder and this.
	exportSuffix = ".export"
)

func TestReleasedGoAPI(t *testing.T) {
	Each(t, func(t *testing.T, r Release) {
		if r.Recording() {
			recordAPI(t, r)
		}
		for _, old := range releasedPackages(t, r) {
			folder := strings.TrimPrefix(old.Path(), module)
			// go test does not see what the compiler reads, and would keep a stale result.
			_, err := os.ReadDir(filepath.Join(testkit.Root(), folder))
			testkit.Must(t, err)
			for _, change := range apidiff.Changes(old, compile(t, testkit.Root(), old.Path())).Changes {
				if !change.Compatible {
					t.Errorf("package %s: %s", folder, change.Message)
				}
			}
		}
	})
}

func releasedPackages(t *testing.T, r Release) (packages []*types.Package) {
	t.Helper()
	files := os.DirFS(r.Path("api"))
	testkit.Must(t, fs.WalkDir(files, ".", func(name string, _ fs.DirEntry, err error) error {
		folder, isExport := strings.CutSuffix(name, exportSuffix)
		if err != nil || !isExport {
			return err
		}
		data, err := fs.ReadFile(files, name)
		if err != nil {
			return err
		}
		p, err := gcexportdata.Read(bytes.NewReader(data), token.NewFileSet(), map[string]*types.Package{}, module+folder)
		packages = append(packages, p)
		return err
	}))
	if len(packages) == 0 {
		t.Fatal("there is no package in", r.Path("api"))
	}
	return packages
}

// compile returns the types of a package in a source folder.
func compile(t *testing.T, source, path string) *types.Package {
	t.Helper()
	p, err := importer.ForCompiler(token.NewFileSet(), "gc", func(path string) (io.ReadCloser, error) {
		file := runGo(t, source, "list", "-export", "-f", "{{.Export}}", path)
		return os.Open(string(bytes.TrimSpace(file)))
	}).Import(path)
	testkit.Must(t, err)
	return p
}

// recordAPI records each package that another module can import.
func recordAPI(t *testing.T, r Release) {
	t.Helper()
	source := r.Source(t)
	libraries := runGo(t, source, "list", "-f", `{{if and .GoFiles (ne .Name "main")}}{{.ImportPath}}{{end}}`, "./...")
	for path := range strings.FieldsSeq(string(libraries)) {
		if slices.Contains(strings.Split(path, "/"), "internal") {
			continue
		}
		// With no file set it writes no positions, which would hold this machine's paths.
		var data bytes.Buffer
		testkit.Must(t, gcexportdata.Write(&data, nil, compile(t, source, path)))
		r.Record(t, filepath.Join("api", strings.TrimPrefix(path, module)+exportSuffix), data.Bytes())
	}
}
