package gnmiwire

import (
	"google.golang.org/protobuf/encoding/protowire"
	"google.golang.org/protobuf/proto"
)

func appendBytes(b []byte, number protowire.Number, value []byte) []byte {
	return protowire.AppendBytes(protowire.AppendTag(b, number, protowire.BytesType), value)
}

func appendString(b []byte, number protowire.Number, value string) []byte {
	return protowire.AppendString(protowire.AppendTag(b, number, protowire.BytesType), value)
}

func appendVarint(b []byte, number protowire.Number, value uint64) []byte {
	return protowire.AppendVarint(protowire.AppendTag(b, number, protowire.VarintType), value)
}

// A field is one field of an encoded message.
type field struct {
	number protowire.Number
	kind   protowire.Type
	whole  []byte // with its tag
	bytes  []byte // of a string or a message
	varint uint64
}

func (f *field) isBytes(n protowire.Number) bool {
	return f.number == n && f.kind == protowire.BytesType
}
func (f *field) isVarint(n protowire.Number) bool {
	return f.number == n && f.kind == protowire.VarintType
}

// mergeInto leaves the field to protobuf.
func (f *field) mergeInto(m proto.Message) error {
	return proto.UnmarshalOptions{Merge: true}.Unmarshal(f.whole, m)
}

// eachField visits the fields of an encoded message, up to the first error.
func eachField(b []byte, visit func(field) error) error {
	for len(b) > 0 {
		number, kind, tagSize := protowire.ConsumeTag(b)
		if tagSize < 0 {
			return protowire.ParseError(tagSize)
		}
		f := field{number: number, kind: kind}
		var size int
		switch kind {
		case protowire.BytesType:
			f.bytes, size = protowire.ConsumeBytes(b[tagSize:])
		case protowire.VarintType:
			f.varint, size = protowire.ConsumeVarint(b[tagSize:])
		default:
			size = protowire.ConsumeFieldValue(number, kind, b[tagSize:])
		}
		if size < 0 {
			return protowire.ParseError(size)
		}
		f.whole, b = b[:tagSize+size], b[tagSize+size:]
		if err := visit(f); err != nil {
			return err
		}
	}
	return nil
}
