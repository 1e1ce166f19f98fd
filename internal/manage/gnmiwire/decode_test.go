package gnmiwire

import (
	"bytes"
	"slices"
	"strconv"
	"strings"
	"testing"

	"github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc/mem"
	"google.golang.org/protobuf/encoding/prototext"
	"google.golang.org/protobuf/proto"

	"github.com/coppice-net/coppice/internal/testkit"
)

// encoded takes a response in protobuf's text format.
func encoded(tb testing.TB, text string) []byte {
	tb.Helper()
	r := &gnmi.SubscribeResponse{}
	testkit.Must(tb, prototext.Unmarshal([]byte(text), r))
	b, err := proto.MarshalOptions{Deterministic: true}.Marshal(r)
	testkit.Must(tb, err)
	return b
}

// samples have each field that the decoder reads, and some that it leaves to protobuf.
func samples(tb testing.TB) [][]byte {
	tb.Helper()
	const route = `elem {name: "routes"} elem {name: "route" key {key: "group" value: "232.0.0.1"} key {key: "source" value: "10.0.0.1"}}`
	sync := encoded(tb, `sync_response: true`)
	leaves := encoded(tb, `update {
		timestamp: 7 prefix {target: "edge"} atomic: true delete {`+route+`}
		update {path {origin: "openconfig" `+route+` elem {name: "mode"}} val {string_val: "é"} duplicates: 2}
		update {path {`+route+` elem {name: "packets"}} val {uint_val: 300}}
		update {path {elem {name: "joined"}} val {bool_val: false}}
		update {path {elem {name: "pruned"}} val {bool_val: true}}
		update {path {} val {leaflist_val {element {string_val: "a"}}}}
		update {val {json_ietf_val: "1"}}
		update {val {double_val: 0.5}}
		update {}
	} extension {history {snapshot_time: 1}}`)
	// Protobuf merges a message that comes twice.
	path := appendBytes(nil, pathField, appendBytes(nil, elemField, appendString(nil, nameField, "a")))
	value := appendBytes(nil, valueField, appendVarint(nil, uintField, 1))
	twice := appendBytes(nil, notificationField, appendBytes(nil, updateField, slices.Concat(path, value, path, appendBytes(nil, valueField, nil))))
	deep := encoded(tb, `update {update {path {`+strings.Repeat(`elem {} `, maxDepth)+route+`}}}`)
	return [][]byte{nil, sync, leaves, deep, twice, slices.Concat(twice, twice), slices.Concat(sync, twice), slices.Concat(twice, sync)}
}

// unmarshal hands a message over in pieces, as gRPC does.
func unmarshal(c *codec, b []byte) (*gnmi.SubscribeResponse, error) {
	r := &gnmi.SubscribeResponse{}
	half := len(b) / 2
	return r, c.Unmarshal(mem.BufferSlice{mem.SliceBuffer(b[:half]), mem.SliceBuffer(b[half:])}, r)
}

func wantSameAsProtobuf(t *testing.T, c *codec, b []byte) {
	t.Helper()
	want := &gnmi.SubscribeResponse{}
	refusal := proto.Unmarshal(b, want)
	got, err := unmarshal(c, b)
	clear(c.message) // the next message will overwrite it
	if (err == nil) != (refusal == nil) || err == nil && !proto.Equal(got, want) {
		t.Fatalf("%x:\ngot  %v, %v\nwant %v, %v", b, got, err, want, refusal)
	}
}

func TestDecoderAgreesWithProtobufOnWholeAndDamagedMessages(t *testing.T) {
	var c codec
	for _, b := range samples(t) {
		wantSameAsProtobuf(t, &c, b)
		for at := range b {
			wantSameAsProtobuf(t, &c, b[:at])
			for bit := range 8 {
				damaged := bytes.Clone(b)
				damaged[at] ^= 1 << bit
				wantSameAsProtobuf(t, &c, damaged)
			}
		}
	}
}

func FuzzDecoder(f *testing.F) {
	for _, b := range samples(f) {
		f.Add(b)
	}
	f.Fuzz(func(t *testing.T, b []byte) {
		var c codec
		wantSameAsProtobuf(t, &c, b)
		wantSameAsProtobuf(t, &c, b) // now with known elements
	})
}

func TestDecoderSharesElementsButRemembersFew(t *testing.T) {
	var c codec
	decode := func(name string) *gnmi.PathElem {
		r, err := unmarshal(&c, encoded(t, `update {update {path {elem {name: "`+name+`"}}}}`))
		testkit.Must(t, err)
		return r.GetUpdate().GetUpdate()[0].GetPath().GetElem()[0]
	}
	if decode("") == nil {
		t.Error("an empty element is nil")
	}
	for name, shared := range map[string]bool{"short": true, strings.Repeat("x", maxElemSize): false} {
		first := decode(name)
		decode("other")
		if (decode(name) == first) != shared {
			t.Errorf("an element of %d octets: shared is %v", len(name), !shared)
		}
	}
	for n := range 2 * maxElems {
		decode(strconv.Itoa(n))
		if len(c.decoder.known) > maxElems {
			t.Fatalf("it remembers %d elements", len(c.decoder.known))
		}
	}
}
