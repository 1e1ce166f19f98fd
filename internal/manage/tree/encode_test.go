package tree_test

import (
	"testing"

	"github.com/openconfig/gnmi/proto/gnmi"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/tree"
)

func TestJSONDialects(t *testing.T) {
	root := tree.NewRoot()
	root.Make(tree.At("interfaces/interface", "a")...).Write(&gen.Interface{
		Type:     gen.IETFInterfaces_InterfaceType_ethernetCsmacd,
		Counters: &gen.Interface_Counters{InOctets: new(uint64(1 << 60))},
	})
	wantLines(t, []string{string(root.JSON(tree.Plain)), string(root.JSON(tree.IETF))},
		`{"interfaces":{"interface":[{"name":"a","state":{"counters":{"in-octets":1152921504606846976},"type":"ethernetCsmacd"}}]}}`,
		`{"openconfig-interfaces:interfaces":{"interface":[{"name":"a","state":{"counters":{"in-octets":"1152921504606846976"},"type":"iana-if-type:ethernetCsmacd"}}]}}`)
}

func TestWriteMakesANameFromTheKernelPrintable(t *testing.T) {
	root := tree.NewRoot()
	root.Make(tree.At("interfaces/interface", "a")...).Write(&gen.Interface{Description: new("x\x1b\xffy")})
	wantLines(t, leaves(root), linkA+"/name [a]", linkA+"/state/description [x\ufffd\ufffdy]")
}

func TestMirrorGivesTheSettingsInForceToTheStructs(t *testing.T) {
	root := config(t, twoLinks+"acl: {acl-sets: {acl-set: [{name: x, type: ACL_IPV6}]}}").Mirror()
	var model gen.Root
	root.Read(&model)
	if b := model.GetInterface("b"); b.GetMtu() != 9000 || b.GetDescription() != "uplink" || b.Enabled == nil || !*b.Enabled {
		t.Errorf("the interface, with the default of enabled, is %+v", b)
	}
	if model.GetAcl().GetAclSet("x", gen.Acl_ACL_TYPE_ACL_IPV6) == nil {
		t.Error("the entry with two keys is missing")
	}
	if model.GetDataplane().HoldTime == nil {
		t.Error("an absent container has no defaults")
	}
}

func TestFilterKeepsTheKeysOfWhatItKeeps(t *testing.T) {
	root := config(t, twoLinks)
	root.Make(tree.At("interfaces/interface", "b")...).Write(&gen.Interface{Mtu: new(uint16(1400))})
	wantLines(t, leaves(root.Filter(tree.OfType(gnmi.GetRequest_STATE))), linkB+"/name [b]", linkB+"/state/mtu [1400]")
	wantLines(t, leaves(root.Filter(tree.OfType(gnmi.GetRequest_CONFIG))), leaves(config(t, twoLinks))...)
	if kept := root.Filter(func(*tree.Schema) bool { return false }); kept != nil {
		t.Errorf("kept %v", leaves(kept))
	}
}

func TestEveryKindOfScalarIsJudgedByTheLeaf(t *testing.T) {
	mtu := tree.At("interfaces/interface/config/mtu", "a")
	for _, value := range []*gnmi.TypedValue{
		{Value: &gnmi.TypedValue_UintVal{UintVal: 1400}},
		{Value: &gnmi.TypedValue_IntVal{IntVal: 1400}},
		{Value: &gnmi.TypedValue_DoubleVal{DoubleVal: 1400}},
		{Value: &gnmi.TypedValue_StringVal{StringVal: "1400"}},
		{Value: &gnmi.TypedValue_AsciiVal{AsciiVal: "1400"}},
		{Value: &gnmi.TypedValue_JsonVal{JsonVal: []byte("1400")}},
	} {
		root, err := tree.NewRoot().Edited(&gnmi.SetRequest{Update: []*gnmi.Update{{Path: &gnmi.Path{Elem: mtu.Elems()}, Val: value}}})
		if err != nil || root.Find(mtu...).Encode(gnmi.Encoding_PROTO).GetUintVal() != 1400 {
			t.Errorf("%v: %v", value, err)
		}
	}
	_, err := tree.DocumentOf(nil)
	wantError(t, err, "there is no value")
	_, err = tree.DocumentOf(&gnmi.TypedValue{Value: &gnmi.TypedValue_BytesVal{}})
	wantError(t, err, "not supported")
}
