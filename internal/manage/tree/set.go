package tree

import (
	"errors"
	"fmt"
	"slices"

	"github.com/openconfig/gnmi/proto/gnmi"
)

// Resolve returns the patterns that a client's path stands for.
func Resolve(prefix, path *gnmi.Path) (Selection, error) {
	for _, p := range []*gnmi.Path{prefix, path} {
		origin := p.GetOrigin()
		served := slices.ContainsFunc(Served().Modules, func(m Module) bool { return m.Name == origin })
		if origin != "" && origin != "openconfig" && !served {
			return nil, fmt.Errorf("the origin %.80q is %w", origin, ErrUnknown)
		}
		if len(p.GetElem()) == 0 && len(p.GetElement()) > 0 { //nolint:staticcheck // to refuse it, rather than serve the root
			return nil, errors.New("the path uses the obsolete field element; use elem")
		}
	}
	// Some clients spell the root as one element with no name.
	elems := slices.DeleteFunc(slices.Concat(prefix.GetElem(), path.GetElem()), func(e *gnmi.PathElem) bool {
		return e.GetName() == "" && len(e.GetKey()) == 0
	})
	return Expand(elems)
}

// Operations returns the operations of a Set in the order of gNMI: deletes, replaces, updates.
func Operations(request *gnmi.SetRequest) (ops []*gnmi.UpdateResult) {
	for _, path := range request.GetDelete() {
		ops = append(ops, &gnmi.UpdateResult{Path: path, Op: gnmi.UpdateResult_DELETE})
	}
	for _, u := range request.GetReplace() {
		ops = append(ops, &gnmi.UpdateResult{Path: u.GetPath(), Op: gnmi.UpdateResult_REPLACE})
	}
	for _, u := range request.GetUpdate() {
		ops = append(ops, &gnmi.UpdateResult{Path: u.GetPath(), Op: gnmi.UpdateResult_UPDATE})
	}
	return ops
}

// Edited returns a configuration as a Set would leave it. Its error is an [Error].
func (n *Node) Edited(request *gnmi.SetRequest) (*Node, error) {
	root := n.Clone()
	values := slices.Concat(request.GetReplace(), request.GetUpdate())
	for _, op := range Operations(request) {
		selection, err := Resolve(request.GetPrefix(), op.GetPath())
		switch {
		case err != nil:
			err = &Error{Err: err}
		case op.GetOp() == gnmi.UpdateResult_DELETE:
			err = root.remove(selection)
		default:
			err = root.put(selection, values[0].GetVal(), op.GetOp() == gnmi.UpdateResult_REPLACE)
			values = values[1:]
		}
		if err != nil {
			return nil, err
		}
	}
	if err := root.KeepSecrets(n); err != nil {
		return nil, err
	}
	return root, root.Validate()
}

func (n *Node) remove(selection Selection) error {
	at := selection[0]
	switch {
	case len(selection) == 1 && !at.Schema().Config:
		return at.Errorf("%w", ErrReadOnly)
	case len(selection) == 1 && at.Schema().IsKey():
		return at.Errorf("a key cannot be deleted; delete its entry")
	}
	n.Delete(selection)
	return nil
}

func (n *Node) put(selection Selection, value *gnmi.TypedValue, replace bool) error {
	at := selection[0]
	parent := at[:max(len(at)-1, 0)]
	// A whole list may be set at once, but no other wildcard has a meaning.
	partlyKeyed := len(at) > 0 && at[len(parent)].IsWild() && slices.ContainsFunc(at[len(parent)].Keys(), func(k string) bool { return k != anyName })
	if len(selection) > 1 || slices.ContainsFunc(parent, Step.IsWild) || partlyKeyed {
		return at.Errorf("a value needs a path with all its keys, and no wildcard")
	}
	if slices.ContainsFunc(at, func(s Step) bool { return slices.Contains(s.Keys(), "") }) {
		return at.Errorf("a key is empty")
	}
	doc, err := DocumentOf(value)
	if fault, located := errors.AsType[*Error](err); located {
		err = fault.Err
	}
	if err != nil {
		return at.Errorf("%w", err)
	}
	if replace {
		n.Delete(selection)
	}
	return n.Update(at, doc)
}
