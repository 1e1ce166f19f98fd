package gnmiwire

import (
	"unicode/utf8"

	"github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
)

// Bounds on what a server can make a decoder remember.
const (
	maxElems    = 1024
	maxDepth    = 32
	maxElemSize = 256 // in octets
)

// A decoder reads the responses of one subscription. Its zero value is ready for use.
//
// It follows the fields that lead to an update's path and scalar value, and leaves all others to protobuf.
type decoder struct {
	known  map[string]element // recent ones, by their encoding
	latest [maxDepth]element  // at each depth of a path; most are found here, without hashing
	elems  []*gnmi.PathElem   // reused
}

// An element is one of a path, in both forms.
type element struct {
	encoded string
	decoded *gnmi.PathElem
}

// response decodes a message as [proto.Unmarshal] would, and likewise keeps no part of b.
func (d *decoder) response(b []byte, r *gnmi.SubscribeResponse) error {
	r.Reset()
	return eachField(b, func(f field) error {
		if f.isBytes(notificationField) && r.GetResponse() == nil { // protobuf merges one that comes twice
			n := &gnmi.Notification{}
			r.Response = &gnmi.SubscribeResponse_Update{Update: n}
			return d.notification(f.bytes, n)
		}
		return f.mergeInto(r)
	})
}

func (d *decoder) notification(b []byte, n *gnmi.Notification) error {
	return eachField(b, func(f field) error {
		if f.isBytes(updateField) {
			u := &gnmi.Update{}
			n.Update = append(n.Update, u)
			return d.update(f.bytes, u)
		}
		return f.mergeInto(n)
	})
}

func (d *decoder) update(b []byte, u *gnmi.Update) error {
	return eachField(b, func(f field) error {
		switch {
		case f.isBytes(pathField) && u.GetPath() == nil:
			u.Path = &gnmi.Path{}
			return d.path(f.bytes, u.GetPath())
		case f.isBytes(valueField) && u.GetVal() == nil:
			u.Val = &gnmi.TypedValue{}
			return decodeValue(f.bytes, u.GetVal())
		default:
			return f.mergeInto(u)
		}
	})
}

func (d *decoder) path(b []byte, p *gnmi.Path) error {
	d.elems = d.elems[:0]
	err := eachField(b, func(f field) error {
		if f.isBytes(elemField) {
			elem, err := d.elem(f.bytes, len(d.elems))
			d.elems = append(d.elems, elem)
			return err
		}
		return f.mergeInto(p)
	})
	p.Elem = append(p.Elem, d.elems...) // in one allocation
	return err
}

func (d *decoder) elem(b []byte, depth int) (*gnmi.PathElem, error) {
	latest := &d.latest[min(depth, maxDepth-1)]
	if latest.decoded != nil && latest.encoded == string(b) {
		return latest.decoded, nil
	}
	if e, found := d.known[string(b)]; found {
		*latest = e
		return e.decoded, nil
	}
	decoded := &gnmi.PathElem{}
	if err := proto.Unmarshal(b, decoded); err != nil {
		return nil, err
	}
	if len(b) <= maxElemSize {
		*latest = element{encoded: string(b), decoded: decoded}
		d.remember(*latest)
	}
	return decoded, nil
}

func (d *decoder) remember(e element) {
	if d.known == nil || len(d.known) == maxElems { // those still in use are soon back
		d.known = map[string]element{}
	}
	d.known[e.encoded] = e
}

func decodeValue(b []byte, v *gnmi.TypedValue) error {
	return eachField(b, func(f field) error {
		switch {
		case f.isBytes(stringField) && utf8.Valid(f.bytes):
			v.Value = &gnmi.TypedValue_StringVal{StringVal: string(f.bytes)}
		case f.isVarint(uintField):
			v.Value = &gnmi.TypedValue_UintVal{UintVal: f.varint}
		case f.isVarint(boolField):
			v.Value = &gnmi.TypedValue_BoolVal{BoolVal: protowire.DecodeBool(f.varint)}
		default:
			return f.mergeInto(v)
		}
		return nil
	})
}
