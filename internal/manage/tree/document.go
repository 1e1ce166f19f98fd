package tree

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"regexp"
	"strconv"

	"go.yaml.in/yaml/v3"
)

// A Document is JSON or YAML that has not been checked against the schema. Both are held as
// YAML's nodes, which keep the lines and the order.
type Document = yaml.Node

// A file with no value is never taken for an empty configuration, since a full disk or a
// failed script leaves such files.
var (
	// ErrEmptyFile refuses a file of zero octets, or of white space.
	ErrEmptyFile = errors.New("the file is empty; write {} for no settings at all")
	// ErrOnlyComments marks a file that has comments and no value.
	ErrOnlyComments = errors.New("the file has only comments; write {} for no settings at all")
)

// ParseFile parses a file's text, as JSON if it looks like it and else as YAML.
func ParseFile(text []byte) (*Document, error) {
	text, err := asUTF8(text)
	if err != nil {
		return nil, err
	}
	if len(bytes.TrimSpace(text)) == 0 {
		return nil, ErrEmptyFile
	}
	if jsonStart.Match(text) {
		return ParseJSON(text)
	}
	var doc, extra yaml.Node
	decoder := yaml.NewDecoder(bytes.NewReader(text))
	err = decoder.Decode(&doc)
	if errors.Is(err, io.EOF) {
		return nil, ErrOnlyComments
	}
	if err == nil {
		err = decoder.Decode(&extra)
	}
	if errors.Is(err, io.EOF) {
		value := doc.Content[0]
		if value.Tag == nullTag && value.Value == "" { // nothing follows the marker ---
			return nil, ErrOnlyComments
		}
		return new(expander).expand(value, 0, false)
	}
	if err == nil {
		return nil, &Error{Line: extra.Line, Err: errors.New("a second YAML document; there may be only one")}
	}
	return nil, yamlFailure(text, err)
}

// yamlFailure finds the line. It leaves out the name of an unknown anchor, since that may
// be a secret which starts with an asterisk.
func yamlFailure(text []byte, err error) *Error {
	if m := unknownAnchor.FindStringSubmatch(err.Error()); m != nil {
		before, _, _ := bytes.Cut(text, []byte("*"+m[1]))
		line := 1 + bytes.Count(before, []byte("\n"))
		return &Error{Line: line, Err: errors.New("bad YAML: this alias has an unknown anchor; put quotes round a value that starts with *")}
	}
	failure := &Error{Err: err}
	if m := yamlError.FindStringSubmatch(err.Error()); m != nil {
		failure.Line, _ = strconv.Atoi(m[1])
		failure.Err = errors.New("bad YAML: " + m[2])
	}
	return failure
}

var (
	jsonStart     = regexp.MustCompile(`^\s*\{\s*"`)
	yamlError     = regexp.MustCompile(`^yaml: line (\d+): (.*)`)
	unknownAnchor = regexp.MustCompile(`unknown anchor '(.*)' referenced`)
)

// ParseJSON parses one JSON value.
func ParseJSON(text []byte) (*Document, error) {
	p := jsonParser{Decoder: json.NewDecoder(bytes.NewReader(text)), text: text, line: 1}
	p.UseNumber()
	doc, err := p.value(0)
	if err == nil {
		if _, end := p.Token(); !errors.Is(end, io.EOF) {
			err = errors.New("text after the end")
		}
	}
	if err != nil {
		p.More() // moves on to the text at fault
		return nil, &Error{Line: p.currentLine(), Err: fmt.Errorf("bad JSON: %w", err)}
	}
	return doc, nil
}

type jsonParser struct {
	*json.Decoder

	text    []byte
	counted int // the offset up to which the lines have been counted
	line    int
}

func (p *jsonParser) currentLine() int {
	offset := int(p.InputOffset())
	p.line += bytes.Count(p.text[p.counted:offset], []byte("\n"))
	p.counted = offset
	return p.line
}

func (p *jsonParser) value(depth int) (*Document, error) {
	token, err := p.Token()
	switch {
	case errors.Is(err, io.EOF):
		return nil, io.ErrUnexpectedEOF
	case err != nil:
		return nil, err
	case depth > maxDepth:
		return nil, errors.New("nested too deeply")
	}
	doc := &Document{Kind: yaml.ScalarNode, Tag: "!!str", Line: p.currentLine()}
	switch token {
	case nil:
		doc.Tag = nullTag
		return doc, nil
	case json.Delim('{'):
		doc.Kind = yaml.MappingNode
	case json.Delim('['):
		doc.Kind = yaml.SequenceNode
	default:
		doc.Value = fmt.Sprint(token)
		return doc, nil
	}
	for p.More() {
		member, err := p.value(depth + 1)
		if err != nil {
			return nil, err
		}
		doc.Content = append(doc.Content, member)
	}
	_, err = p.Token()
	if errors.Is(err, io.EOF) {
		err = io.ErrUnexpectedEOF
	}
	return doc, err
}

const (
	nullTag = "!!null"
	// maxDepth allows each element of a path an object and an array.
	maxDepth = 2 * maxElems
)

// Scalar returns a document of one value.
func Scalar(text string) *Document {
	return &Document{Kind: yaml.ScalarNode, Tag: "!!str", Value: text}
}

// Sequence returns a document of several values.
func Sequence(items []*Document) *Document { return &Document{Kind: yaml.SequenceNode, Content: items} }
