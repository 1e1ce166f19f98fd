package tree

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"go.yaml.in/yaml/v3"
)

// ErrReadOnly marks an attempt to configure state.
var ErrReadOnly = errors.New("this is state, and cannot be set")

// Decode reads the configuration for a path. It returns one node, or, for a list
// with wildcards for keys, its entries.
func Decode(at Path, doc *Document) ([]*Node, error) {
	s := at.Schema()
	// Some clients wrap a value in the name of its own node.
	if len(at) > 0 && doc.Kind == yaml.MappingNode && len(doc.Content) == 2 {
		if name := doc.Content[0].Value; unqualified(name) == s.Name && s.Child(name) == nil {
			doc = doc.Content[1]
		}
	}
	if s.Kind == List && at[len(at)-1].IsWild() {
		return decodeList(at[:len(at)-1], s, doc)
	}
	if s.Kind == List && doc.Kind == yaml.SequenceNode && len(doc.Content) == 1 {
		doc = doc.Content[0]
	}
	n, err := decode(at, doc)
	return []*Node{n}, err
}

func fault(at Path, doc *Document, err error) error {
	return &Error{Path: slices.Clone(at), Line: doc.Line, Err: err}
}

func decode(at Path, doc *Document) (n *Node, err error) {
	n = &Node{Step: Step{Schema: at.Schema()}, Line: doc.Line}
	if len(at) > 0 {
		n.Step = at[len(at)-1]
	}
	switch {
	case !n.Schema.Config:
		err = fault(at, doc, ErrReadOnly)
	case n.Schema.IsLeaf():
		n.Values, err = decodeValues(at, doc)
	case doc.Kind == yaml.MappingNode:
		n.Children, err = decodeMembers(at, doc)
	case doc.Tag != nullTag:
		err = fault(at, doc, errors.New("expected an object of names and values"))
	}
	return n, err
}

func decodeValues(at Path, doc *Document) (values []string, err error) {
	items := []*Document{doc}
	if at.Schema().Kind == LeafList && doc.Kind == yaml.SequenceNode {
		items = doc.Content
	}
	seen := map[string]bool{}
	for _, item := range items {
		if item.Kind != yaml.ScalarNode || item.Tag == nullTag {
			return nil, fault(at, item, errors.New("expected a single value"))
		}
		value, err := at.Schema().Type.Parse(item.Value)
		if err == nil && seen[value] {
			err = fmt.Errorf("%q is listed twice", brief(value))
		}
		if err != nil {
			return nil, fault(at, item, err)
		}
		values = append(values, value)
		seen[value] = true
	}
	return values, nil
}

func decodeMembers(at Path, doc *Document) (children []*Node, err error) {
	seen := map[*Schema]bool{}
	for pair := range slices.Chunk(doc.Content, 2) {
		name, value := pair[0], pair[1]
		s := at.Schema().Child(name.Value)
		if s == nil && len(children) > 0 && children[len(children)-1].mayHaveLost(name, value) {
			return nil, fault(at, name, errors.New("an unknown name follows the secret; put quotes round one that has a comma"))
		}
		if s == nil {
			return nil, fault(at, name, at.Schema().unknown(name.Value))
		}
		if seen[s] {
			return nil, fault(at, name, fmt.Errorf("%s is given twice", s.Name))
		}
		seen[s] = true
		nodes := make([]*Node, 1)
		if s.Kind == List {
			nodes, err = decodeList(at, s, value)
		} else {
			nodes[0], err = decode(append(at, Step{Schema: s}), value)
		}
		if err != nil {
			return nil, err
		}
		children = append(children, nodes...)
	}
	slices.SortFunc(children, func(a, b *Node) int { return a.compare(b.Step) })
	return children, nil
}

func decodeList(parent Path, s *Schema, doc *Document) (entries []*Node, err error) {
	at := append(slices.Clip(parent), Step{Schema: s})
	switch {
	case !s.Config:
		return nil, fault(at, doc, ErrReadOnly)
	case doc.Kind != yaml.SequenceNode && doc.Tag != nullTag:
		return nil, fault(at, doc, errors.New("expected a list of entries, or the keys of one in the path"))
	}
	seen := map[string]bool{}
	for _, item := range doc.Content {
		at[len(parent)].Key = ""
		key, err := entryKey(at, item)
		if err != nil {
			return nil, err
		}
		at[len(parent)].Key = key
		if seen[key] {
			return nil, fault(at, item, errors.New("this entry is given twice"))
		}
		entry, err := decode(at, item)
		if err != nil {
			return nil, err
		}
		entries = append(entries, entry)
		seen[key] = true
	}
	return entries, nil
}

// entryKey reads the keys of an entry. Each may be given in the entry itself, in its
// container config, or in both.
func entryKey(at Path, entry *Document) (string, error) {
	var keys []string
	for _, key := range at.Schema().Keys {
		doc := member(entry, key.Name)
		if doc == nil {
			doc = member(member(entry, "config"), key.Name)
		}
		if doc == nil {
			return "", fault(at, entry, fmt.Errorf("an entry lacks its key %s", key.Name))
		}
		values, err := decodeValues(append(slices.Clip(at), Step{Schema: key}), doc)
		if err != nil {
			return "", err
		}
		if values[0] == "" || values[0] == anyName {
			return "", fault(at, doc, fmt.Errorf("%q cannot be a key", values[0]))
		}
		keys = append(keys, values[0])
	}
	return strings.Join(keys, keySeparator), nil
}

func member(doc *Document, name string) *Document {
	if doc != nil && doc.Kind == yaml.MappingNode {
		for pair := range slices.Chunk(doc.Content, 2) {
			if unqualified(pair[0].Value) == name {
				return pair[1]
			}
		}
	}
	return nil
}

// DecodeConfig reads a whole configuration.
func DecodeConfig(doc *Document) (*Node, error) {
	root, err := decode(nil, doc)
	if err != nil {
		return nil, err
	}
	return root, root.Validate()
}

// ParseConfig reads a whole configuration from JSON.
func ParseConfig(text []byte) (*Node, error) {
	doc, err := ParseJSON(text)
	if err != nil {
		return nil, err
	}
	return DecodeConfig(doc)
}

// Update merges a value into a configuration.
func (n *Node) Update(at Path, doc *Document) error {
	nodes, err := Decode(at, doc)
	if err != nil {
		return err
	}
	for _, decoded := range nodes {
		if len(at) == 0 {
			n.Merge(decoded)
		} else {
			n.Make(at[:len(at)-1]...).Make(decoded.Step).Merge(decoded)
		}
	}
	return nil
}
