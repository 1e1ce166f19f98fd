package gnmiserver

import (
	"fmt"
	"strings"
	"testing"

	"github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/encoding/prototext"
)

func (f *fixture) get(encoding gnmi.Encoding, text string) (values []string, err error) {
	response, err := f.GNMI.Get(f.t.Context(), &gnmi.GetRequest{Path: []*gnmi.Path{path(text)}, Encoding: encoding})
	for _, n := range response.GetNotification() {
		for _, u := range n.GetUpdate() {
			value := string(u.GetVal().GetJsonVal()) + string(u.GetVal().GetJsonIetfVal())
			if encoding == gnmi.Encoding_PROTO {
				value = strings.ReplaceAll(prototext.MarshalOptions{}.Format(u.GetVal()), " ", "")
			}
			values = append(values, value)
		}
	}
	return values, err
}

func TestGetAnswersInTheEncodingAskedFor(t *testing.T) {
	f := newFixture(t)
	f.route(1, 1, "in", "a", "b")
	f.packets.Store(7)
	for text, want := range map[string][3]string{
		"PIM/global/routes/route/state/counters": {
			`[{"octets":0,"packets":7}]`, `[{"coppice-pim:octets":"0","coppice-pim:packets":"7"}]`, `[uint_val:0 uint_val:7]`,
		},
		"PIM/global/routes/route/state/outgoing-interfaces": {
			`[["a","b"]]`, `[["a","b"]]`, `[leaflist_val:{element:{string_val:"a"}element:{string_val:"b"}}]`,
		},
		eth0 + "/state/mode":    {`["PIM_MODE_SPARSE"]`, `["openconfig-pim-types:PIM_MODE_SPARSE"]`, `[string_val:"PIM_MODE_SPARSE"]`},
		eth0 + "/state/enabled": {`[true]`, `[true]`, `[bool_val:true]`},
	} {
		for n, encoding := range encodings {
			if got, err := f.get(encoding, text); fmt.Sprint(got) != want[n] {
				t.Errorf("%s in %v: got %v, %v; want %s", text, encoding, got, err, want[n])
			}
		}
	}
	_, err := f.get(gnmi.Encoding_ASCII, "/")
	wantCode(t, err, codes.Unimplemented, "ASCII")
}

func TestGetPaths(t *testing.T) {
	f := newFixture(t)
	f.route(1, 1, "one")
	f.route(2, 2, "two")
	f.set("/system/config/hostname", "edge")
	for text, want := range map[string]string{
		"openconfig:/system/config/hostname":                             `["edge"]`,
		"openconfig-system:/system/config/hostname":                      `["edge"]`,
		"/openconfig-system:system/oc-sys:config/hostname":               `["edge"]`,
		"/system/*/hostname":                                             `["edge" "edge"]`,
		"/.../incoming-interface":                                        `["one" "two"]`,
		"/.../route[group=232.0.0.2]/.../incoming-interface":             `["two"]`,
		"PIM/global/routes/route[group=*][source=10.0.0.1]/state/group":  `["232.0.0.1" "232.0.0.2"]`,
		"/*/*/*/protocol[identifier=oc-pol-types:PIM]/config/identifier": `["PIM"]`,
		eth0 + "/config/hello-interval":                                  `[30]`, // its default
		eth0 + "/config/...":                                             `[{"enabled":true,"interface-id":"eth0"}]`,
	} {
		if got, err := f.get(gnmi.Encoding_JSON, text); fmt.Sprint(got) != want {
			t.Errorf("%s: got %v, %v; want %s", text, got, err, want)
		}
	}
	for text, code := range map[string]codes.Code{
		"/system/config/colour": codes.Unimplemented,
		"cli:/system":           codes.Unimplemented,
		"/acl":                  codes.NotFound,
		"PIM/interfaces/interface[interface-id=eth1]/config/enabled": codes.NotFound,
		"PIM/global/routes/route[group=nonsense]":                    codes.InvalidArgument,
		"/interfaces/interface[id=1]":                                codes.InvalidArgument,
		strings.Repeat("/...", 40):                                   codes.InvalidArgument,
	} {
		_, err := f.get(gnmi.Encoding_JSON, text)
		wantCode(t, err, code, "")
	}
}

func TestGetTypesAndPrefix(t *testing.T) {
	f := newFixture(t)
	for kind, want := range map[gnmi.GetRequest_DataType][2]bool{
		gnmi.GetRequest_ALL: {true, true}, gnmi.GetRequest_CONFIG: {true, false}, gnmi.GetRequest_STATE: {false, true},
	} {
		got := f.json("/", kind)
		if strings.Contains(got, `"config"`) != want[0] || strings.Contains(got, `"state"`) != want[1] || !strings.Contains(got, `"interface-id":"eth0"`) {
			t.Errorf("%v: got %s", kind, got)
		}
	}
	prefix := path("openconfig:/dataplane")
	prefix.Target = "edge"
	response, err := f.GNMI.Get(t.Context(), &gnmi.GetRequest{Prefix: prefix, Path: []*gnmi.Path{path("state/hook")}})
	if n := response.GetNotification(); err != nil || n[0].GetPrefix().GetTarget() != "edge" || len(n[0].GetUpdate()[0].GetPath().GetElem()) != 3 {
		t.Errorf("got %v, %v", response, err)
	}
}

func TestGetRefusesWhatWouldNotFitAndTheClientCopes(t *testing.T) {
	bulk(t)
	f := newFixture(t)
	f.route(1, 10_000, "in", "a", "b")
	_, err := f.get(gnmi.Encoding_JSON_IETF, "PIM/global/routes")
	wantCode(t, err, codes.ResourceExhausted, "Subscribe")
	if got := strings.Count(f.json("PIM/global/routes", gnmi.GetRequest_ALL), `"incoming-interface"`); got != 10_000 {
		t.Errorf("the client got %d routes", got)
	}
}
