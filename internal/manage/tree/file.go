package tree

import (
	"bytes"
	"errors"
	"fmt"
	"io"
	"os"
	"slices"
	"strings"
	"unicode/utf8"

	"github.com/agnivade/levenshtein"
	"go.yaml.in/yaml/v3"
	"golang.org/x/text/encoding/unicode"
)

const (
	maxFile = 64 << 20
	// maxRepeated bounds the nodes that aliases stand for, which could be billions in a few lines.
	maxRepeated = 1 << 20
)

// ReadFile reads a file of up to 64 MiB. The limit also ends the reading of a device.
func ReadFile(name string) ([]byte, error) {
	file, err := os.Open(name)
	if err != nil {
		return nil, err
	}
	defer file.Close()
	text, err := io.ReadAll(io.LimitReader(file, maxFile+1))
	if len(text) > maxFile {
		return nil, fmt.Errorf("%s is larger than %d MiB", name, maxFile>>20)
	}
	return text, err
}

// asUTF8 converts a text to UTF-8 with line feeds. It detects UTF-16 by its byte-order mark,
// or by the zero octet in its first character.
func asUTF8(text []byte) (_ []byte, err error) {
	if len(text) >= 2 && (text[0] >= 0xfe || text[0] == 0 || text[1] == 0) {
		order := unicode.Endianness(text[0] != 0)
		text, err = unicode.UTF16(order, unicode.UseBOM).NewDecoder().Bytes(text)
		if err != nil {
			return nil, err
		}
	}
	text = bytes.TrimPrefix(text, []byte("\ufeff"))
	text = bytes.ReplaceAll(text, []byte("\r\n"), []byte("\n"))
	text = bytes.ReplaceAll(text, []byte("\r"), []byte("\n"))
	n := 0
	for line := range bytes.Lines(text) {
		n++
		if !utf8.Valid(line) || bytes.IndexByte(line, 0) >= 0 {
			return nil, &Error{Line: n, Err: errors.New("this is neither UTF-8 nor UTF-16; save the file as one of those")}
		}
	}
	return text, nil
}

// An expander replaces YAML's aliases and merge keys by what they stand for.
type expander struct{ repeated int }

func (e *expander) expand(doc *Document, depth int, aliased bool) (*Document, error) {
	if doc.Kind == yaml.AliasNode {
		doc = doc.Alias
		aliased = true
	}
	if aliased {
		e.repeated++
	}
	if depth > maxDepth || e.repeated > maxRepeated {
		return nil, &Error{Line: doc.Line, Err: errors.New("nested too deeply, or aliases repeat too much")}
	}
	for n, child := range doc.Content {
		var err error
		doc.Content[n], err = e.expand(child, depth+1, aliased)
		if err != nil {
			return nil, err
		}
	}
	return doc, merge(doc)
}

// merge replaces the key << of an object by the members that it brings and the object lacks.
func merge(doc *Document) error {
	at := slices.IndexFunc(doc.Content, func(key *Document) bool { return key.Tag == "!!merge" })
	if doc.Kind != yaml.MappingNode || at < 0 || at%2 != 0 {
		return nil
	}
	others := []*Document{doc.Content[at+1]}
	if others[0].Kind == yaml.SequenceNode {
		others = others[0].Content
	}
	doc.Content = slices.Delete(doc.Content, at, at+2)
	given := map[string]bool{}
	for pair := range slices.Chunk(doc.Content, 2) {
		given[pair[0].Value] = true
	}
	for _, other := range others {
		if other.Kind != yaml.MappingNode {
			return &Error{Line: other.Line, Err: errors.New("<< takes an object, or a list of them")}
		}
		for pair := range slices.Chunk(other.Content, 2) {
			if !given[pair[0].Value] {
				doc.Content = append(doc.Content, pair...)
				given[pair[0].Value] = true
			}
		}
	}
	return nil
}

// Suggest names the choice that a wrong name is nearest to, or all if none is near.
func Suggest(wrong string, choices []string) string {
	wrong = strings.ToLower(brief(wrong))
	best := ""
	least := 2 + len(wrong)/5 // this many edits are too many
	for _, choice := range choices {
		// Count two swapped letters as one edit.
		d := levenshtein.ComputeDistance(wrong, choice)
		if d == 2 && slices.Equal(slices.Sorted(slices.Values([]byte(wrong))), slices.Sorted(slices.Values([]byte(choice)))) {
			d = 1
		}
		if d < least {
			best = choice
			least = d
		}
	}
	if best != "" {
		return fmt.Sprintf("did you mean %q?", best)
	}
	return "here there is " + strings.Join(choices, ", ")
}
