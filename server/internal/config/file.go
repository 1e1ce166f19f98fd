package config

import "github.com/coppice-net/coppice/internal/manage/tree"

// A File is a valid configuration file.
type File struct {
	Name string
	Text []byte
	Tree *tree.Node
}

// ReadFile reads and checks a file of JSON or YAML. Its error names the file and the line.
func ReadFile(name string) (*File, error) {
	text, err := tree.ReadFile(name)
	if err != nil {
		return nil, err
	}
	root, err := Parse(text)
	if err != nil {
		return nil, tree.Locate(name, err)
	}
	return &File{Name: name, Text: text, Tree: root}, nil
}

// Parse reads a configuration in JSON or YAML, and checks it as [Convert] does.
func Parse(text []byte) (*tree.Node, error) {
	doc, err := tree.ParseFile(text)
	if err != nil {
		return nil, err
	}
	root, err := tree.DecodeConfig(doc)
	if err != nil {
		return nil, err
	}
	if _, err := Convert(root); err != nil {
		return nil, err
	}
	return root, nil
}
