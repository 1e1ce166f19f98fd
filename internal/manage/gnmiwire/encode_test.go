package gnmiwire

import (
	"os"
	"strings"
	"testing"

	"github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/protobuf/proto"

	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/internal/testkit"
)

// received returns the encoder's notification as protobuf reads it at the far end.
func received(t *testing.T, e *Encoder) *gnmi.Notification {
	t.Helper()
	sent, err := e.Notification()
	testkit.Must(t, err)
	b, err := proto.Marshal(sent)
	testkit.Must(t, err)
	n := &gnmi.Notification{}
	testkit.Must(t, proto.Unmarshal(b, n))
	return n
}

func TestEncoderAgreesWithProtobuf(t *testing.T) {
	text, err := os.ReadFile("../../../testdata/config/everything.yaml")
	testkit.Must(t, err)
	doc, err := tree.ParseFile(text)
	testkit.Must(t, err)
	root, err := tree.DecodeConfig(doc)
	testkit.Must(t, err)
	// A value is there even if it is zero, and a long one has a length of several octets.
	for leaf, value := range map[string]string{
		"config/enabled": "false", "config/description": "", "state/description": strings.Repeat("é", 200),
		"state/counters/in-octets": "0", "state/counters/out-octets": "18446744073709551615",
	} {
		root.Make(tree.At("interfaces/interface/"+leaf, "edges")...).Values = []string{value}
	}

	var e Encoder
	for _, encoding := range []gnmi.Encoding{gnmi.Encoding_PROTO, gnmi.Encoding_JSON, gnmi.Encoding_JSON_IETF} {
		for _, origin := range []string{"", "openconfig"} {
			root.EachLeaf(nil, func(at tree.Path, leaf *tree.Node) {
				parent := at[:len(at)-1]
				e.Update(origin, at, leaf, encoding)
				e.Delete(origin, parent)
				want := &gnmi.Notification{
					Update: []*gnmi.Update{{Path: &gnmi.Path{Origin: origin, Elem: at.Elems()}, Val: leaf.Encode(encoding)}},
					Delete: []*gnmi.Path{{Origin: origin, Elem: parent.Elems()}},
				}
				if got := received(t, &e); !proto.Equal(got, want) {
					t.Fatalf("got  %v\nwant %v", got, want)
				}
			})
		}
	}
}

func TestKeyThatIsNotUTF8IsAnError(t *testing.T) {
	var e Encoder
	for _, name := range []string{"\xff", "good"} {
		e.Delete("", tree.At("interfaces/interface", name))
		if _, err := e.Notification(); err == nil {
			t.Errorf("no error after %q", name)
		}
	}
}
