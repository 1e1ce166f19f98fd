package style

import (
	"fmt"
	"go/ast"
	"go/parser"
	"go/token"
	"io/fs"
	"os"
	"path"
	"slices"
	"strings"
	"testing"
	"testing/fstest"
)

// A type with more than about 50 methods has more than one job.
const maxMethods = 55

// A source is the Go files of a tree of folders, without the generated ones.
type source struct {
	positions *token.FileSet
	files     []*ast.File
}

func parse(t *testing.T, root fs.FS) source {
	t.Helper()
	s := source{positions: token.NewFileSet()}
	err := fs.WalkDir(root, ".", func(name string, entry fs.DirEntry, err error) error {
		switch {
		case err != nil:
			return err
		case entry.IsDir() && name != "." && (entry.Name()[0] == '.' || entry.Name() == "testdata" || name == "bin"):
			return fs.SkipDir
		case path.Ext(name) != ".go":
			return nil
		}
		text, err := fs.ReadFile(root, name)
		if err != nil {
			return err
		}
		file, err := parser.ParseFile(s.positions, name, text, parser.ParseComments|parser.SkipObjectResolution)
		if err == nil && !ast.IsGenerated(file) {
			s.files = append(s.files, file)
		}
		return err
	})
	if err != nil {
		t.Fatal(err)
	}
	if len(s.files) == 0 {
		t.Fatal("there are no Go files")
	}
	return s
}

// hiddenSteps returns the places where the header of an if or a switch hides a step.
func (s source) hiddenSteps() (places []string) {
	for _, file := range s.files {
		for node := range ast.Preorder(file) {
			init, conditions := header(node)
			if init != nil && !servesConditions(init, conditions) {
				at := s.positions.Position(init.Pos())
				places = append(places, fmt.Sprintf("%s:%d", at.Filename, at.Line))
			}
		}
	}
	return places
}

// header returns the first statement of an if or a switch, and what decides its branches.
func header(node ast.Node) (init ast.Stmt, conditions []ast.Node) {
	switch node := node.(type) {
	case *ast.IfStmt:
		return node.Init, []ast.Node{node.Cond}
	case *ast.TypeSwitchStmt:
		return node.Init, []ast.Node{node.Assign}
	case *ast.SwitchStmt:
		if node.Tag != nil {
			conditions = append(conditions, node.Tag)
		}
		for _, clause := range node.Body.List {
			for _, value := range clause.(*ast.CaseClause).List {
				conditions = append(conditions, value)
			}
		}
		return node.Init, conditions
	}
	return nil, nil
}

// servesConditions reports whether a statement declares variables, and either a condition
// tests one of them or the statement can have no side effect.
func servesConditions(init ast.Stmt, conditions []ast.Node) bool {
	assign, ok := init.(*ast.AssignStmt)
	if !ok || assign.Tok != token.DEFINE {
		return false
	}
	isDeclared := func(node ast.Node) bool {
		used, ok := node.(*ast.Ident)
		return ok && slices.ContainsFunc(assign.Lhs, func(name ast.Expr) bool { return name.(*ast.Ident).Name == used.Name })
	}
	tested := slices.ContainsFunc(conditions, func(condition ast.Node) bool { return contains(condition, isDeclared) })
	return tested || !contains(assign, mayHaveEffect)
}

func mayHaveEffect(node ast.Node) bool {
	switch node := node.(type) {
	case *ast.CallExpr:
		return true
	case *ast.UnaryExpr:
		return node.Op == token.ARROW
	}
	return false
}

func contains(root ast.Node, match func(ast.Node) bool) bool {
	return slices.ContainsFunc(slices.Collect(ast.Preorder(root)), match)
}

// methodCounts returns the number of methods that each type declares outside the tests.
func (s source) methodCounts() map[string]int {
	counts := map[string]int{}
	for _, file := range s.files {
		name := s.positions.Position(file.Pos()).Filename
		if strings.HasSuffix(name, "_test.go") {
			continue
		}
		for _, declaration := range file.Decls {
			if method, ok := declaration.(*ast.FuncDecl); ok && method.Recv != nil {
				counts[path.Dir(name)+": "+file.Name.Name+"."+typeName(method.Recv.List[0].Type)]++
			}
		}
	}
	return counts
}

// typeName returns the T of a receiver such as *T[K].
func typeName(receiver ast.Expr) string {
	for node := range ast.Preorder(receiver) {
		if name, ok := node.(*ast.Ident); ok {
			return name.Name
		}
	}
	return ""
}

func TestRepository(t *testing.T) {
	repository := parse(t, os.DirFS("../.."))
	for _, place := range repository.hiddenSteps() {
		t.Errorf("%s: give the statement in this header its own line", place)
	}
	for name, count := range repository.methodCounts() {
		if count > maxMethods {
			t.Errorf("%s has %d methods; split it", name, count)
		}
	}
}

func TestHiddenStepsAreFound(t *testing.T) {
	for statement, hidden := range map[string]bool{
		"if err := f(); err != nil {}":      false,
		"if v, ok := m[k]; ok {}":           false,
		"if v := m[k]; ready {}":            false,
		"switch n := f(); { case n > 0: }":  false,
		"switch n := f(); n {}":             false,
		"switch v := f(); v.(type) {}":      false,
		"if f(); ready {}":                  true,
		"if n++; n > 0 {}":                  true,
		"if s.err = f(); s.err != nil {}":   true,
		"if v := f(); ready { use(v) }":     true,
		"if v := <-c; ready { use(v) }":     true,
		"if ready {} else if f(); other {}": true,
		"switch f(); { case ready: }":       true,
		"switch f(); v.(type) {}":           true,
	} {
		file := &fstest.MapFile{Data: []byte("package p; func _() { " + statement + " }")}
		if found := parse(t, fstest.MapFS{"p.go": file}).hiddenSteps(); (len(found) > 0) != hidden {
			t.Errorf("%s: found %v; it hides a step: %v", statement, found, hidden)
		}
	}
}

func TestMethodsAreCountedAcrossFiles(t *testing.T) {
	file := func(lines ...string) *fstest.MapFile {
		return &fstest.MapFile{Data: []byte(strings.Join(lines, "\n"))}
	}
	counts := parse(t, fstest.MapFS{
		"a/one.go":   file("package a", "func (T[K]) one() {}", "func plain() {}"),
		"a/two.go":   file("package a", "func (t *T[K]) two() {}"),
		"a/gen.go":   file("// Code generated by a tool. DO NOT EDIT.", "", "package a", "func (T[K]) three() {}"),
		"b/other.go": file("package a", "func (T) one() {}"),
	}).methodCounts()
	if len(counts) != 2 || counts["a: a.T"] != 2 || counts["b: a.T"] != 1 {
		t.Errorf("got %v", counts)
	}
}
