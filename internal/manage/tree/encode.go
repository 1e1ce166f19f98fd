package tree

import (
	"encoding/json"
	"strconv"

	"github.com/openconfig/gnmi/proto/gnmi"
)

// Dialect is a kind of JSON.
type Dialect bool

// Plain JSON has no module names, and bare 64-bit numbers. IETF is RFC 7951.
const (
	Plain Dialect = false
	IETF  Dialect = true
)

// JSON returns the value of a node.
func (n *Node) JSON(d Dialect) []byte { return n.appendJSON(nil, d, "") }

func (n *Node) appendJSON(b []byte, d Dialect, module string) []byte {
	switch n.Schema.Kind {
	case Leaf:
		return n.Schema.Type.appendJSON(b, d, n.Values[0])
	case LeafList:
		b = append(b, '[')
		for i, value := range n.Values {
			if i > 0 {
				b = append(b, ',')
			}
			b = n.Schema.Type.appendJSON(b, d, value)
		}
		return append(b, ']')
	default:
		return n.appendMembers(b, d, module)
	}
}

func (n *Node) appendMembers(b []byte, d Dialect, module string) []byte {
	b = append(b, '{')
	for i, child := range n.Children {
		s := child.Schema
		if i > 0 {
			b = append(b, ',')
		}
		if i == 0 || n.Children[i-1].Schema != s {
			b = append(b, '"')
			if d == IETF && s.Module != module {
				b = append(append(b, s.Module...), ':')
			}
			b = append(append(b, s.Name...), `":`...)
			if s.Kind == List {
				b = append(b, '[')
			}
		}
		b = child.appendJSON(b, d, s.Module)
		if s.Kind == List && (i+1 == len(n.Children) || n.Children[i+1].Schema != s) {
			b = append(b, ']')
		}
	}
	return append(b, '}')
}

func (t *Type) appendJSON(b []byte, d Dialect, value string) []byte {
	switch {
	case t.Base == Bool, t.Base == Uint, t.Base == Uint64 && d == Plain:
		return append(b, value...)
	case t.Base == Identity && d == IETF:
		value = t.Choices[value] + ":" + value
	}
	quoted, _ := json.Marshal(value) //nolint:errchkjson // a string always can be
	return append(b, quoted...)
}

// Encode returns a node's value in a gNMI encoding. PROTO needs a leaf.
func (n *Node) Encode(encoding gnmi.Encoding) *gnmi.TypedValue {
	switch {
	case encoding == gnmi.Encoding_JSON:
		return &gnmi.TypedValue{Value: &gnmi.TypedValue_JsonVal{JsonVal: n.JSON(Plain)}}
	case encoding == gnmi.Encoding_JSON_IETF:
		return &gnmi.TypedValue{Value: &gnmi.TypedValue_JsonIetfVal{JsonIetfVal: n.JSON(IETF)}}
	case n.Schema.Kind == Leaf:
		return n.Schema.Type.scalar(n.Values[0])
	}
	list := &gnmi.ScalarArray{}
	for _, value := range n.Values {
		list.Element = append(list.Element, n.Schema.Type.scalar(value))
	}
	return &gnmi.TypedValue{Value: &gnmi.TypedValue_LeaflistVal{LeaflistVal: list}}
}

func (t *Type) scalar(value string) *gnmi.TypedValue {
	switch t.Base {
	case Bool:
		return &gnmi.TypedValue{Value: &gnmi.TypedValue_BoolVal{BoolVal: value == "true"}}
	case Uint, Uint64:
		n, _ := strconv.ParseUint(value, 10, 64)
		return &gnmi.TypedValue{Value: &gnmi.TypedValue_UintVal{UintVal: n}}
	default:
		return &gnmi.TypedValue{Value: &gnmi.TypedValue_StringVal{StringVal: value}}
	}
}
