package tree

import (
	"errors"
	"fmt"
	"slices"
	"strconv"

	"github.com/openconfig/gnmi/proto/gnmi"
)

// DocumentOf returns a gNMI value as a document. Whatever kind of scalar the
// client chose, it becomes text for the leaf's own type to judge.
func DocumentOf(v *gnmi.TypedValue) (*Document, error) {
	switch v := v.GetValue().(type) {
	case nil:
		return nil, errors.New("there is no value")
	case *gnmi.TypedValue_JsonVal:
		return ParseJSON(v.JsonVal)
	case *gnmi.TypedValue_JsonIetfVal:
		return ParseJSON(v.JsonIetfVal)
	case *gnmi.TypedValue_StringVal:
		return Scalar(v.StringVal), nil
	case *gnmi.TypedValue_AsciiVal:
		return Scalar(v.AsciiVal), nil
	case *gnmi.TypedValue_BoolVal:
		return Scalar(strconv.FormatBool(v.BoolVal)), nil
	case *gnmi.TypedValue_IntVal:
		return Scalar(strconv.FormatInt(v.IntVal, 10)), nil
	case *gnmi.TypedValue_UintVal:
		return Scalar(strconv.FormatUint(v.UintVal, 10)), nil
	case *gnmi.TypedValue_DoubleVal:
		return Scalar(strconv.FormatFloat(v.DoubleVal, 'f', -1, 64)), nil
	case *gnmi.TypedValue_LeaflistVal:
		var items []*Document
		for _, element := range v.LeaflistVal.GetElement() {
			item, err := DocumentOf(element)
			if err != nil {
				return nil, err
			}
			items = append(items, item)
		}
		return Sequence(items), nil
	default:
		return nil, fmt.Errorf("values of the kind %T are not supported", v)
	}
}

// Apply brings a copy of a server's tree up to date with a notification.
func (n *Node) Apply(notification *gnmi.Notification) error {
	var paths resolver
	for _, deleted := range notification.GetDelete() {
		path, err := paths.resolve(notification.GetPrefix(), deleted)
		if err != nil {
			return err
		}
		n.Delete(Selection{path})
	}
	for _, update := range notification.GetUpdate() {
		path, err := paths.resolve(notification.GetPrefix(), update.GetPath())
		if err != nil {
			return err
		}
		doc, err := DocumentOf(update.GetVal())
		if err != nil {
			return err
		}
		if !path.Schema().IsLeaf() {
			return path.Errorf("expected a leaf")
		}
		n.Make(path...).Values, err = decodeValues(path, doc)
		if err != nil {
			return err
		}
	}
	return nil
}

// A resolver finds the nodes that the paths of a notification name. Checking keys is costly, so
// it starts where a path leaves the one before, as far as the two share the very same elements.
type resolver struct {
	elems []*gnmi.PathElem
	steps Path // one for each of those
}

// resolve returns a path that is valid until the next call.
func (r *resolver) resolve(prefix, path *gnmi.Path) (Path, error) {
	elems := slices.Concat(prefix.GetElem(), path.GetElem())
	same := 0
	for same < min(len(elems), len(r.elems)) && elems[same] == r.elems[same] {
		same++
	}
	r.elems = r.elems[:same]
	r.steps = r.steps[:same]
	for _, elem := range elems[same:] {
		patterns, err := r.steps.expand(elem)
		if err != nil {
			return nil, err
		}
		r.elems = append(r.elems, elem)
		r.steps = patterns[0]
	}
	return r.steps, nil
}

// OfType returns a filter for the leaves that a Get of some type asks for.
func OfType(kind gnmi.GetRequest_DataType) func(*Schema) bool {
	return func(leaf *Schema) bool {
		return kind == gnmi.GetRequest_ALL || leaf.Config == (kind == gnmi.GetRequest_CONFIG)
	}
}
