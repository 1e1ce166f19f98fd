package tree

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/openconfig/gnmi/proto/gnmi"
)

// A Path leads from the root to one node.
type Path []Step

// At returns a path from the root. See [Path.To].
func At(names string, keys ...string) Path { return Path{}.To(names, keys...) }

// To extends a path by names separated by slashes. Each list takes its keys in
// turn. The names are the program's own, so a wrong one panics.
func (p Path) To(names string, keys ...string) Path { return p.below(p.Schema(), names, keys...) }

func (p Path) below(s *Schema, names string, keys ...string) Path {
	p = slices.Clip(p)
	for name := range strings.SplitSeq(names, "/") {
		s = s.byName[name]
		if s == nil {
			panic("no schema for " + names)
		}
		n := min(len(s.Keys), len(keys))
		p = append(p, Step{Schema: s, Key: strings.Join(keys[:n], keySeparator)})
		keys = keys[n:]
	}
	return slices.Clip(p) // so that callers who share it can each append to it
}

// Schema returns the schema of the node that p leads to.
func (p Path) Schema() *Schema {
	if len(p) == 0 {
		return Served().Root
	}
	return p[len(p)-1].Schema
}

// Elem returns the step in gNMI's form.
func (s Step) Elem() *gnmi.PathElem {
	elem := &gnmi.PathElem{Name: s.Schema.Name}
	for i, value := range s.Keys() {
		if elem.Key == nil {
			elem.Key = map[string]string{}
		}
		elem.Key[s.Schema.Keys[i].Name] = value
	}
	return elem
}

// Elems returns the path in gNMI's form.
func (p Path) Elems() (elems []*gnmi.PathElem) {
	for _, step := range p {
		elems = append(elems, step.Elem())
	}
	return elems
}

func (p Path) String() string {
	if len(p) == 0 {
		return "/"
	}
	var text strings.Builder
	escape := strings.NewReplacer(`\`, `\\`, `]`, `\]`, "\n", `\n`, "\r", `\r`)
	for _, step := range p {
		text.WriteString("/" + step.Schema.Name)
		for i, value := range step.Keys() {
			if step.Key != "" {
				fmt.Fprintf(&text, "[%s=%s]", step.Schema.Keys[i].Name, escape.Replace(brief(value)))
			}
		}
	}
	return text.String()
}

// Errorf returns an error at p.
func (p Path) Errorf(format string, args ...any) error {
	return &Error{Path: slices.Clone(p), Err: fmt.Errorf(format, args...)}
}

// Wildcards, as gNMI spells them.
const (
	anyName  = "*"
	anyDepth = "..."
)

// maxElems is far beyond the depth of the models.
const maxElems = 32

// Expand returns the patterns that a client's path stands for, one per schema
// node. A pattern is a path whose keys may be "*".
func Expand(elems []*gnmi.PathElem) ([]Path, error) {
	if len(elems) > maxElems {
		return nil, fmt.Errorf("a path may have at most %d elements", maxElems)
	}
	patterns := []Path{nil}
	for i, elem := range elems {
		if elem.GetName() == anyDepth {
			if i < len(elems)-1 { // a path selects all below it anyway
				patterns = descendants(patterns)
			}
			continue
		}
		var next []Path
		var failure error
		for _, p := range patterns {
			more, err := p.expand(elem)
			next = append(next, more...)
			// An error about a key is more useful than one about an unknown name.
			if failure == nil || err != nil && !errors.Is(err, ErrUnknown) {
				failure = err
			}
		}
		patterns = next
		if len(patterns) == 0 {
			return nil, failure
		}
	}
	return patterns, nil
}

// descendants returns the patterns and all those below them, each once.
func descendants(patterns []Path) (all []Path) {
	seen := map[string]bool{}
	var add func(Path)
	add = func(p Path) {
		if text := p.String(); !seen[text] {
			seen[text] = true
			all = append(all, p)
			for _, s := range p.Schema().Children {
				add(append(slices.Clip(p), wildStep(s)))
			}
		}
	}
	for _, p := range patterns {
		add(p)
	}
	return all
}

func (p Path) expand(elem *gnmi.PathElem) (patterns []Path, err error) {
	parent := p.Schema()
	for _, s := range parent.Children {
		if elem.GetName() != anyName && s.Name != unqualified(elem.GetName()) {
			continue
		}
		step, failure := stepTo(s, elem.GetKey())
		if failure != nil {
			err = failure
			continue
		}
		patterns = append(patterns, append(slices.Clip(p), step))
	}
	if len(patterns) > 0 {
		return patterns, nil
	}
	if err == nil {
		err = parent.unknown(elem.GetName())
	}
	return nil, &Error{Path: p, Err: err}
}

// wildStep returns the step to s that has a wildcard for each key.
func wildStep(s *Schema) Step {
	return Step{Schema: s, Key: strings.Join(slices.Repeat([]string{anyName}, len(s.Keys)), keySeparator)}
}

// pattern returns the pattern that matches every instance of s.
func (s *Schema) pattern() Path {
	if s.Parent == nil {
		return nil
	}
	return append(s.Parent.pattern(), wildStep(s))
}

// stepTo returns the step to s. A key that is not given is a wildcard.
func stepTo(s *Schema, given map[string]string) (Step, error) {
	keys := slices.Repeat([]string{anyName}, len(s.Keys))
	for name, value := range given {
		key := s.Child(name)
		if key == nil || !key.IsKey() {
			return Step{}, fmt.Errorf("%s has no key %q", s.Name, brief(name))
		}
		if value == anyName {
			continue
		}
		var err error
		keys[key.index], err = key.Type.Parse(value)
		if err != nil {
			return Step{}, fmt.Errorf("key %s of %s: %w", key.Name, s.Name, err)
		}
	}
	return Step{Schema: s, Key: strings.Join(keys, keySeparator)}, nil
}

// IsWild reports whether a step of a pattern has a wildcard key.
func (s Step) IsWild() bool { return slices.Contains(s.Keys(), anyName) }

// matches reports whether s, which may have wildcards, stands for t.
func (s Step) matches(t Step) bool {
	if s.Schema != t.Schema || s.Key == t.Key {
		return s.Schema == t.Schema
	}
	for want, have := s.Key, t.Key; want != ""; {
		var w, h string
		w, want, _ = strings.Cut(want, keySeparator)
		h, have, _ = strings.Cut(have, keySeparator)
		if w != anyName && w != h {
			return false
		}
	}
	return s.Key != ""
}
