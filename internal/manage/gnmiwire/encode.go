package gnmiwire

import (
	"cmp"
	"fmt"
	"strconv"
	"unicode/utf8"

	"github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"

	"github.com/coppice-net/coppice/internal/manage/tree"
)

// An Encoder gathers the updates and deletes of one notification after another. Its zero value is ready for use.
type Encoder struct {
	items []byte // the notification's fields so far
	err   error

	// The latest path, as steps and encoded. The next path reuses the elements that it shares.
	steps tree.Path
	elems []byte
	ends  []int // of each step's element

	key, elem, path, value, update []byte // reused
}

// Update adds a leaf's value.
func (e *Encoder) Update(origin string, at tree.Path, leaf *tree.Node, encoding gnmi.Encoding) {
	e.value = e.appendValue(e.value[:0], leaf, encoding)
	e.update = appendBytes(e.update[:0], pathField, e.encodePath(origin, at))
	e.update = appendBytes(e.update, valueField, e.value)
	e.items = appendBytes(e.items, updateField, e.update)
}

// Delete adds the deletion of a path.
func (e *Encoder) Delete(origin string, at tree.Path) {
	e.items = appendBytes(e.items, deleteField, e.encodePath(origin, at))
}

// Len returns the octets that have been added since the last notification.
func (e *Encoder) Len() int { return len(e.items) }

// Notification takes what has been added. The result is fit only to be marshalled, and only
// until more is added. It fails for good once a path has had a key that is not UTF-8.
func (e *Encoder) Notification() (*gnmi.Notification, error) {
	n := &gnmi.Notification{}
	n.ProtoReflect().SetUnknown(e.items) // protobuf sends unknown fields as they are
	e.items = e.items[:0]
	return n, e.err
}

func (e *Encoder) encodePath(origin string, at tree.Path) []byte {
	same := 0
	for same < min(len(at), len(e.steps)) && at[same] == e.steps[same] {
		same++
	}
	e.steps = append(e.steps[:same], at[same:]...)
	e.ends = e.ends[:same]
	if same > 0 {
		e.elems = e.elems[:e.ends[same-1]]
	} else {
		e.elems = e.elems[:0]
	}
	for _, step := range at[same:] {
		e.elem = e.appendElem(e.elem[:0], step)
		e.elems = appendBytes(e.elems, elemField, e.elem)
		e.ends = append(e.ends, len(e.elems))
	}
	if origin == "" {
		return e.elems
	}
	e.path = appendString(e.path[:0], originField, origin)
	e.path = append(e.path, e.elems...)
	return e.path
}

// appendElem appends the fields of a PathElem.
func (e *Encoder) appendElem(b []byte, step tree.Step) []byte {
	if !utf8.ValidString(step.Key) {
		e.err = fmt.Errorf("a key of %s is not UTF-8: %q", step.Schema.Name, step.Key)
	}
	b = appendString(b, nameField, step.Schema.Name)
	for i, value := range step.Keys() {
		e.key = appendString(e.key[:0], mapKeyField, step.Schema.Keys[i].Name)
		e.key = appendString(e.key, mapValueField, value)
		b = appendBytes(b, keyField, e.key)
	}
	return b
}

// appendValue appends the fields of the TypedValue that [tree.Node.Encode] would return.
func (e *Encoder) appendValue(b []byte, leaf *tree.Node, encoding gnmi.Encoding) []byte {
	switch {
	case encoding == gnmi.Encoding_JSON:
		return appendBytes(b, jsonField, leaf.JSON(tree.Plain))
	case encoding == gnmi.Encoding_JSON_IETF:
		return appendBytes(b, jsonIETFField, leaf.JSON(tree.IETF))
	case leaf.Schema.Kind == tree.LeafList:
		return e.appendMessage(b, leaf.Encode(encoding))
	}
	value := leaf.Values[0]
	switch leaf.Schema.Type.Base {
	case tree.Bool:
		return appendVarint(b, boolField, protowire.EncodeBool(value == "true"))
	case tree.Uint, tree.Uint64:
		n, _ := strconv.ParseUint(value, 10, 64) // a tree holds only values that fit their types
		return appendVarint(b, uintField, n)
	default:
		return appendString(b, stringField, value)
	}
}

func (e *Encoder) appendMessage(b []byte, m proto.Message) []byte {
	b, err := proto.MarshalOptions{}.MarshalAppend(b, m)
	e.err = cmp.Or(e.err, err)
	return b
}
