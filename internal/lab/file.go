package lab

import (
	"cmp"
	"errors"
	"fmt"
	"regexp"
	"slices"
	"strconv"
	"strings"

	"go.yaml.in/yaml/v3"

	"github.com/coppice-net/coppice/internal/manage/tree"
)

// Reading a lab's file, and saying where its mistakes are.

func errorAt(line int, format string, args ...any) error {
	return &tree.Error{Line: line, Err: fmt.Errorf(format, args...)}
}

// normalize makes a quoted number or boolean a plain one, and refuses a key that is given twice.
func normalize(doc *yaml.Node) error {
	if doc.Kind == yaml.ScalarNode && doc.Tag == "!!str" && number.MatchString(doc.Value) {
		doc.Tag = ""
		doc.Style = 0
	}
	seen := map[string]bool{}
	for n, child := range doc.Content {
		if doc.Kind == yaml.MappingNode && n%2 == 0 {
			if seen[child.Value] {
				return errorAt(child.Line, "%q is given twice", child.Value)
			}
			seen[child.Value] = true
		} else if err := normalize(child); err != nil {
			return err
		}
	}
	return nil
}

var (
	number   = regexp.MustCompile(`^(\d+|true|false)$`)
	mismatch = regexp.MustCompile(`(?s)^line (\d+): cannot unmarshal .* into (.*)`)
	kinds    = map[string]string{"int": "a number", "bool": "true or false", "time.Duration": "a time, like 2s or 500ms", "string": "a name", "[]string": "a list of names"}
)

func decodeStrictly[T any](doc *yaml.Node, into *T, fields ...string) error {
	for n := 0; doc.Kind == yaml.MappingNode && n < len(doc.Content); n += 2 {
		if key := doc.Content[n]; !slices.Contains(fields, key.Value) {
			return errorAt(key.Line, "unknown field %q; %s", key.Value, tree.Suggest(key.Value, fields))
		}
	}
	err := doc.Decode(into)
	if wrong, is := errors.AsType[*yaml.TypeError](err); is {
		if m := mismatch.FindStringSubmatch(wrong.Errors[0]); m != nil {
			line, _ := strconv.Atoi(m[1])
			return errorAt(line, "expected %s", cmp.Or(kinds[m[2]], "another shape: see docs/lab.md"))
		}
	}
	if err != nil && !errors.As(err, new(*tree.Error)) {
		return errorAt(doc.Line, "%w", err)
	}
	return err
}

// lineOf returns the line of the value at a path of keys, or else of the nearest one above it.
func (t *Topology) lineOf(keys ...string) (line int) {
	doc := t.doc
	for _, key := range keys {
		at := slices.IndexFunc(doc.Content, func(n *yaml.Node) bool { return n.Value == key })
		if at < 0 {
			break
		}
		line = doc.Content[at].Line
		if doc.Kind == yaml.MappingNode && at%2 == 0 {
			doc = doc.Content[at+1]
		}
	}
	return line
}

// withPath adds a path to an error: that of the innermost node that holds the whole of its line.
func withPath(doc *yaml.Node, err error) error {
	fault, located := errors.AsType[*tree.Error](err)
	if !located || fault.Line == 0 {
		return err
	}
	var path strings.Builder
	for doc.Kind != yaml.ScalarNode {
		var steps []string
		var inner *yaml.Node
		for n, child := range doc.Content {
			if doc.Kind == yaml.SequenceNode && spans(child, fault.Line) {
				steps = append(steps, fmt.Sprintf("[%d]", n+1))
				inner = child
			} else if doc.Kind == yaml.MappingNode && n%2 == 1 && (doc.Content[n-1].Line == fault.Line || spans(child, fault.Line)) {
				steps = append(steps, "/"+doc.Content[n-1].Value)
				inner = child
			}
		}
		if len(steps) != 1 {
			break
		}
		path.WriteString(steps[0])
		doc = inner
	}
	if path.Len() == 0 {
		return err
	}
	return errorAt(fault.Line, "%s: %w", path.String(), fault)
}

func spans(doc *yaml.Node, line int) bool {
	return doc.Line == line || slices.ContainsFunc(doc.Content, func(child *yaml.Node) bool { return spans(child, line) })
}
