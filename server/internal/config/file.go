package config

import (
	"crypto/sha256"
	"encoding/hex"
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/coppice-net/coppice/internal/manage/tree"
)

// A File is a valid configuration file.
type File struct {
	Name string
	Text []byte
	// Tree is nil if the file has only comments, as the packaged one does. Such a file
	// leaves the configuration to gNMI.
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

// Parse reads a configuration in JSON or YAML, and checks it as [Convert] does. The tree
// is nil if the text has only comments.
func Parse(text []byte) (*tree.Node, error) {
	doc, err := tree.ParseFile(text)
	if errors.Is(err, tree.ErrOnlyComments) {
		return nil, nil //nolint:nilnil // such a file is valid
	}
	if err != nil {
		return nil, err
	}
	root, err := tree.DecodeConfig(doc)
	if err != nil {
		return nil, err
	}
	if err := root.KeepSecrets(nil); err != nil {
		return nil, err
	}
	if _, err := Convert(root); err != nil {
		return nil, err
	}
	return root, nil
}

// A Fingerprint tells whether a file has changed since it was loaded. It is stored.
type Fingerprint struct {
	// Text is the SHA-256 of the file's octets.
	Text string `json:"file-sha256,omitempty"`
	// Settings is the SHA-256 of what the file sets. The first release did not store it.
	Settings string `json:"file-settings-sha256,omitempty"`
}

// Fingerprint has no digest of the settings if the file has only comments.
func (f *File) Fingerprint() Fingerprint {
	if f.Tree == nil {
		return Fingerprint{Text: digest(f.Text)}
	}
	// The leaves are sorted, so that a release may reorder the models.
	var leaves []string
	f.Tree.EachLeaf(nil, func(at tree.Path, leaf *tree.Node) {
		leaves = append(leaves, fmt.Sprintf("%q %q\n", at.String(), leaf.Values))
	})
	slices.Sort(leaves)
	return Fingerprint{Text: digest(f.Text), Settings: digest([]byte(strings.Join(leaves, "")))}
}

// SameSettings reports whether a file sets what it did when it had another fingerprint.
func (f Fingerprint) SameSettings(old Fingerprint) bool {
	return f.Text == old.Text || f.Settings == old.Settings
}

func digest(text []byte) string {
	sum := sha256.Sum256(text)
	return hex.EncodeToString(sum[:])
}
