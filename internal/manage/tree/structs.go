package tree

import (
	"reflect"
	"strconv"
	"strings"
	"sync"

	"github.com/openconfig/ygot/ygot"
)

// The generated structs give the rest of the program names and types that the
// compiler checks. Their tags hold relative paths, so one struct serves every
// node of the same shape: IGMP's for MLD, and IPv4 PIM's for IPv6.

// A field is a struct's field at one of its places below a schema node.
type field struct {
	index int
	path  Path
}

type layoutKey struct {
	of reflect.Type
	at *Schema
}

var layouts sync.Map // layoutKey to []field

// layout maps the fields of a struct to paths below a schema node. It leaves out the fields
// that the node lacks.
func layout(t reflect.Type, at *Schema) []field {
	if cached, ok := layouts.Load(layoutKey{t, at}); ok {
		fields, _ := cached.([]field)
		return fields
	}
	var fields []field
	for i := range t.NumField() {
		for names := range strings.SplitSeq(t.Field(i).Tag.Get("path"), "|") {
			f := field{index: i}
			s := at
			for name := range strings.SplitSeq(names, "/") {
				if s != nil {
					s = s.byName[name]
					f.path = append(f.path, Step{Schema: s})
				}
			}
			if s != nil {
				fields = append(fields, f)
			}
		}
	}
	layouts.Store(layoutKey{t, at}, fields)
	return fields
}

// Write puts the fields that are set in a generated struct below n.
func (n *Node) Write(from ygot.GoStruct) *Node {
	n.write(reflect.ValueOf(from).Elem())
	return n
}

func (n *Node) write(from reflect.Value) {
	for _, f := range layout(from.Type(), n.Schema) {
		v := from.Field(f.index)
		s := f.path.Schema()
		switch {
		case v.IsZero():
		case s.Kind == Container:
			n.Make(f.path...).write(v.Elem())
		case s.Kind == Leaf:
			n.Make(f.path...).Values = []string{format(v)}
		case s.Kind == LeafList:
			leaf := n.Make(f.path...)
			for i := range v.Len() {
				leaf.Values = append(leaf.Values, format(v.Index(i)))
			}
		default: // the nested lists of state all have one key
			for entry := v.MapRange(); entry.Next(); {
				n.Make(f.path[:len(f.path)-1]...).Make(Step{Schema: s, Key: format(entry.Key())}).write(entry.Value().Elem())
			}
		}
	}
}

func enumNames(v reflect.Value) map[int64]ygot.EnumDefinition {
	enum, _ := reflect.TypeAssert[ygot.GoEnum](v)
	return enum.ΛMap()[v.Type().Name()]
}

func format(v reflect.Value) string {
	v = reflect.Indirect(v)
	switch {
	case v.CanInt():
		return enumNames(v)[v.Int()].Name
	case v.CanUint():
		return strconv.FormatUint(v.Uint(), 10)
	case v.Kind() == reflect.Bool:
		return strconv.FormatBool(v.Bool())
	}
	return Printable(v.String())
}

// Read fills a generated struct from the state below n, which may be nil.
func (n *Node) Read(into ygot.GoStruct) {
	if n != nil {
		n.read(reflect.ValueOf(into).Elem())
	}
}

func (n *Node) read(into reflect.Value) {
	for _, f := range layout(into.Type(), n.Schema) {
		v := into.Field(f.index)
		s := f.path.Schema()
		if s.Kind == List {
			for _, entry := range n.Find(f.path[:len(f.path)-1]...).children() {
				entry.readEntry(v)
			}
			continue
		}
		found := n.Find(f.path...)
		switch {
		case found == nil:
		case s.Kind == Container:
			found.read(allocate(v))
		case s.Kind == Leaf:
			parse(v, found.Values[0])
		default:
			v.Set(reflect.MakeSlice(v.Type(), len(found.Values), len(found.Values)))
			for i, value := range found.Values {
				parse(v.Index(i), value)
			}
		}
	}
}

func (n *Node) readEntry(list reflect.Value) {
	if list.IsNil() {
		list.Set(reflect.MakeMap(list.Type()))
	}
	key := reflect.New(list.Type().Key()).Elem()
	entry := reflect.New(list.Type().Elem().Elem())
	if key.Kind() == reflect.Struct {
		n.read(key)
	} else {
		parse(key, n.Key)
	}
	n.read(entry.Elem())
	list.SetMapIndex(key, entry)
}

// allocate points a pointer at a new value, and returns that value. Any other v is returned as it is.
func allocate(v reflect.Value) reflect.Value {
	if v.Kind() == reflect.Pointer {
		v.Set(reflect.New(v.Type().Elem()))
	}
	return reflect.Indirect(v)
}

// parse takes a value that its type has already checked.
func parse(v reflect.Value, value string) {
	v = allocate(v)
	switch {
	case v.CanInt():
		for number, definition := range enumNames(v) {
			if definition.Name == value {
				v.SetInt(number)
			}
		}
	case v.CanUint():
		number, _ := strconv.ParseUint(value, 10, 64)
		v.SetUint(number)
	case v.Kind() == reflect.Bool:
		v.SetBool(value == "true")
	default:
		v.SetString(value)
	}
}
