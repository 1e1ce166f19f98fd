package tree

import (
	"io/fs"
	"slices"
	"strings"
	"testing"
	"testing/fstest"

	"github.com/openconfig/goyang/pkg/yang"

	"github.com/coppice-net/coppice/internal/testkit"
	models "github.com/coppice-net/coppice/yang"
)

// goyang parses must, when, choice, mandatory, unique, min-elements and the like, and this
// package would ignore them. Teach it a statement before adding that to this list.
func TestModelsUseOnlyStatementsThatAreEnforced(t *testing.T) {
	known := strings.Fields(`
		module yang-version namespace prefix import organization contact revision description reference
		grouping uses augment typedef identity base container list key leaf leaf-list ordered-by
		config default units type range length pattern enum value path`)
	var check func(statements []*yang.Statement)
	check = func(statements []*yang.Statement) {
		for _, s := range statements {
			if !slices.Contains(known, s.Keyword) {
				t.Errorf("%s: package tree does not enforce %s", s.Location(), s.Keyword)
			}
			check(s.SubStatements())
		}
	}
	testkit.Must(t, fs.WalkDir(models.Modules, ".", func(name string, entry fs.DirEntry, err error) error {
		if err != nil || entry.IsDir() {
			return err
		}
		text, err := fs.ReadFile(models.Modules, name)
		if err != nil {
			return err
		}
		statements, err := yang.Parse(string(text), name)
		check(statements)
		return err
	}))
}

func loadModule(body string) (*Model, error) {
	text := `module m { namespace "urn:m"; prefix m; organization o; ` + body + ` }`
	return load(fstest.MapFS{"m.yang": {Data: []byte(text)}})
}

func TestGapsInRangesAndEveryPatternAreEnforced(t *testing.T) {
	m, err := loadModule(`
		typedef word { type string { pattern '[a-z]+'; } }
		leaf number { type uint8 { range "1..3 | 7"; } }
		leaf name { type word { length "2 | 4..5"; pattern 'a.*'; } }`)
	testkit.Must(t, err)
	for _, c := range []struct{ leaf, value, fault string }{
		{"number", "3", ""},
		{"number", "7", ""},
		{"number", "4", `"4" is not a whole number from 1 to 3 or 7 to 7`},
		{"name", "ab", ""},
		{"name", "abc", `"abc" is not 2 to 2 or 4 to 5 characters long`},
		{"name", "a1", `"a1" is not a valid word`},
		{"name", "ba", `"ba" is not a valid word`},
	} {
		fault := ""
		if _, err := m.Root.Child(c.leaf).Type.Parse(c.value); err != nil {
			fault = err.Error()
		}
		if fault != c.fault {
			t.Errorf("%s %s: got %q, want %q", c.leaf, c.value, fault, c.fault)
		}
	}
}

func TestModelsThatCannotBeEnforcedAreRefused(t *testing.T) {
	for body, want := range map[string]string{
		`leaf a { type union { type string; type uint8; } }`:                               "union is not supported",
		`leaf a { type int8; }`:                                                            "int8 is not supported",
		`container c { leaf a { type string; } leaf b { type leafref { path "../a"; } } }`: "not an absolute path",
	} {
		if _, err := loadModule(body); err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("%s: got %v, want %q", body, err, want)
		}
	}
}

func TestEveryDefaultIsValidAndCanonical(t *testing.T) {
	Served().Root.Walk(func(s *Schema) {
		if s.Default == "" {
			return
		}
		if value, err := s.Type.Parse(s.Default); err != nil || value != s.Default {
			t.Errorf("%v: the default %q parses as %q, %v", s, s.Default, value, err)
		}
	})
}
