package released

import (
	"cmp"
	"encoding"
	"encoding/json"
	"reflect"
	"slices"
	"strings"
	"time"
)

// AddType adds the JSON that encoding/json makes of a type: a subject for each field at
// any depth, with its kind, and with "always" unless it may be left out.
func (l List) AddType(subject string, t reflect.Type) {
	for t.Kind() == reflect.Pointer {
		t = t.Elem()
	}
	kind := kindOf(t)
	l.Add(subject, kind)
	switch kind {
	case "object":
		l.addFields(subject, t)
	case "array":
		l.AddType(subject+"[]", t.Elem())
	case "map":
		l.AddType(subject+".*", t.Elem())
	}
}

func (l List) addFields(subject string, t reflect.Type) {
	for field := range t.Fields() {
		tag := strings.Split(field.Tag.Get("json"), ",")
		name, options := tag[0], tag[1:]
		if field.Anonymous && name == "" && field.Type.Kind() == reflect.Struct {
			l.addFields(subject, field.Type)
			continue
		}
		if !field.IsExported() || name == "-" {
			continue
		}
		member := subject + "." + cmp.Or(name, field.Name)
		if slices.Contains(options, "string") {
			l.Add(member, "string")
		} else {
			l.AddType(member, field.Type)
		}
		if !slices.Contains(options, "omitzero") && !slices.Contains(options, "omitempty") {
			l.Add(member, "always")
		}
	}
}

func kindOf(t reflect.Type) string {
	switch value := reflect.Zero(t); {
	case t == reflect.TypeFor[time.Time]():
		return "time"
	case t.Implements(reflect.TypeFor[json.Marshaler]()):
		return "any"
	case t.Implements(reflect.TypeFor[encoding.TextMarshaler]()), t.Kind() == reflect.String:
		return "string"
	case t.Kind() == reflect.Bool:
		return "boolean"
	case value.CanInt(), value.CanUint():
		return "integer"
	case value.CanFloat():
		return "number"
	case t.Kind() == reflect.Slice && t.Elem().Kind() == reflect.Uint8:
		return "base64"
	case t.Kind() == reflect.Slice, t.Kind() == reflect.Array:
		return "array"
	case t.Kind() == reflect.Map:
		return "map"
	case t.Kind() == reflect.Struct:
		return "object"
	default:
		return "any"
	}
}

// AddJSON adds the fields that a JSON value has, at any depth, with their kinds.
func (l List) AddJSON(subject string, value json.RawMessage) error {
	kind := jsonKind(value)
	if !slices.Contains(l[subject], kind) {
		l.Add(subject, kind)
	}
	members, err := children(value)
	if err != nil {
		return err
	}
	for name, member := range members {
		below := subject + "." + name
		if kind == "array" {
			below = subject + "[]"
		}
		if err := l.AddJSON(below, member); err != nil {
			return err
		}
	}
	return nil
}
