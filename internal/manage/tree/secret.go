package tree

// A leaf of the type secret can be set, and never read. Whatever is served has [Hidden] in
// its place, and a Set that sends that back leaves the secret as it is.

import (
	"errors"
	"slices"
)

// Hidden stands for the value of a secret.
const Hidden = "(hidden)"

// secretType is the name of the typedef.
const secretType = "secret"

// ErrHidden refuses [Hidden] where there is no secret for it to stand for.
var ErrHidden = errors.New(Hidden + " stands for a secret that is already set here, and there is none; give the secret itself")

// IsSecret reports whether values of the type must not be shown.
func (t *Type) IsSecret() bool { return t.Name == secretType }

// mayHaveLost reports whether a member may be the rest of a secret, which YAML has cut at a comma.
func (n *Node) mayHaveLost(name, value *Document) bool {
	return n.Schema.IsLeaf() && n.Schema.Type.IsSecret() && n.Line == name.Line && value.Tag == nullTag
}

// eachSecret visits the secrets below the root.
func (n *Node) eachSecret(visit func(at Path, leaf *Node)) {
	Served().secrets.Each(n, nil, visit)
}

// findSecrets returns the patterns of all secrets.
func findSecrets(root *Schema) (secrets Selection) {
	root.Walk(func(s *Schema) {
		if s.IsLeaf() && s.Type.IsSecret() {
			secrets = append(secrets, s.pattern())
		}
	})
	return secrets
}

// WithoutSecrets returns a copy of a whole tree that is fit to be served.
func (n *Node) WithoutSecrets() *Node { return n.WithSecrets(Hidden) }

// WithSecrets returns a copy of a whole tree in which each secret has the same value.
func (n *Node) WithSecrets(value string) *Node {
	root := n.Clone()
	root.eachSecret(func(_ Path, leaf *Node) { leaf.Values = []string{value} })
	return root
}

// KeepSecrets replaces each [Hidden] by the secret that an earlier configuration has at the
// same path. That may be nil, as for a file. Its error is an [Error].
func (n *Node) KeepSecrets(earlier *Node) (err error) {
	n.eachSecret(func(at Path, leaf *Node) {
		if err != nil || leaf.Values[0] != Hidden {
			return
		}
		if kept := earlier.Find(at...); kept != nil {
			leaf.Values = kept.Values
		} else {
			err = &Error{Path: slices.Clone(at), Line: leaf.Line, Err: ErrHidden}
		}
	})
	return err
}
