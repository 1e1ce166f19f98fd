package gnmiserver

import (
	"errors"
	"os"
	"path/filepath"
	"testing"

	"github.com/openconfig/gnmi/proto/gnmi"
	"github.com/openconfig/gnmi/proto/gnmi_ext"
	"google.golang.org/grpc/codes"

	"github.com/coppice-net/coppice/internal/manage/client"
	"github.com/coppice-net/coppice/internal/testkit"
)

func jsonUpdate(at, text string) *gnmi.Update {
	return &gnmi.Update{Path: path(at), Val: &gnmi.TypedValue{Value: &gnmi.TypedValue_JsonVal{JsonVal: []byte(text)}}}
}

func (f *fixture) wantConfig(at, want string) {
	f.t.Helper()
	if got, err := f.get(gnmi.Encoding_JSON, at); len(got) != 1 || got[0] != want {
		f.t.Errorf("%s: got %v, %v; want %s", at, got, err, want)
	}
}

func TestSetConvertsValuesByTheSchema(t *testing.T) {
	const static = "MLD/interfaces/interface[interface-id=a]/static-membership-groups/static-groups[static-group=FF3E:0::1]/config"
	text := func(s string) *gnmi.TypedValue {
		return &gnmi.TypedValue{Value: &gnmi.TypedValue_StringVal{StringVal: s}}
	}
	list := &gnmi.TypedValue{Value: &gnmi.TypedValue_LeaflistVal{LeaflistVal: &gnmi.ScalarArray{Element: []*gnmi.TypedValue{text("FD00::1")}}}}
	f := newFixture(t)
	for _, c := range []struct {
		*gnmi.Update

		at, want string
	}{
		{&gnmi.Update{Path: path(eth0 + "/config/dr-priority"), Val: &gnmi.TypedValue{Value: &gnmi.TypedValue_IntVal{IntVal: 1}}}, eth0 + "/config/dr-priority", "1"},
		{jsonUpdate(eth0+"/config/dr-priority", `"2"`), eth0 + "/config/dr-priority", "2"},
		{jsonUpdate(eth0+"/config", `{"openconfig-network-instance:dr-priority": 3}`), eth0 + "/config/dr-priority", "3"},
		{jsonUpdate(eth0+"/config", `{"config": {"dr-priority": 4}}`), eth0 + "/config/dr-priority", "4"},
		{jsonUpdate(eth0, `{"interface": [{"config": {"dr-priority": 5}}]}`), eth0 + "/config/dr-priority", "5"},
		{jsonUpdate("PIM/interfaces/interface", `[{"config": {"interface-id": "eth0", "dr-priority": 6}}]`), eth0 + "/config/dr-priority", "6"},
		{jsonUpdate(eth0+"/config/mode", `"PIM_MODE_SPARSE"`), eth0 + "/config/mode", `"PIM_MODE_SPARSE"`},
		{jsonUpdate("/interfaces/interface[name=a]/config/description", `1e3`), "/interfaces/interface/config/description", `"1e3"`},
		{&gnmi.Update{Path: path(static + "/sources"), Val: list}, static, `{"sources":["fd00::1"],"static-group":"ff3e::1"}`},
	} {
		_, err := f.GNMI.Set(t.Context(), &gnmi.SetRequest{Update: []*gnmi.Update{c.Update}})
		testkit.Must(t, err)
		f.wantConfig(c.at, c.want)
	}
}

func TestSetDeletesThenReplacesThenUpdates(t *testing.T) {
	f := newFixture(t)
	f.set("PIM/interfaces/interface[interface-id=eth1]/config/passive", "true")
	response, err := f.GNMI.Set(t.Context(), &gnmi.SetRequest{
		Prefix:  path("PIM/interfaces"),
		Update:  []*gnmi.Update{jsonUpdate("interface[interface-id=eth0]/config/hello-interval", "5")},
		Replace: []*gnmi.Update{jsonUpdate("interface[interface-id=eth0]/config", `{"dr-priority": 2}`)},
		Delete:  []*gnmi.Path{path("interface[interface-id=*]"), path("interface[interface-id=absent]")},
	})
	testkit.Must(t, err)
	f.wantConfig("PIM/interfaces/interface/config", `{"dr-priority":2,"hello-interval":5,"interface-id":"eth0"}`)
	for n, op := range []string{"DELETE", "DELETE", "REPLACE", "UPDATE"} {
		if got := response.GetResponse()[n].GetOp().String(); got != op || response.GetTimestamp() == 0 {
			t.Errorf("result %d is %s", n, got)
		}
	}
}

func TestConfigurationCanBeSentBack(t *testing.T) {
	f := newFixture(t)
	f.set("/", "@../../../testdata/config/everything.yaml")
	before := f.json("/", gnmi.GetRequest_CONFIG)
	watcher := f.subscribe(&gnmi.SubscriptionList{UpdatesOnly: true, Subscription: []*gnmi.Subscription{{Path: path("/.../config"), Mode: gnmi.SubscriptionMode_ON_CHANGE}}})
	watcher.expect("sync")
	testkit.Must(t, f.Set(t.Context(), client.Edit{Replace: []client.Assignment{{Path: "/", Value: before}}}))
	if after := f.json("/", gnmi.GetRequest_CONFIG); after != before {
		t.Errorf("it went from\n%s\nto\n%s", before, after)
	}
	f.set("/system/config/hostname", "only")
	watcher.expect(`/system/config/hostname = "only"`)
}

func TestBadSetChangesNothing(t *testing.T) {
	f := newFixture(t)
	saved := func() string {
		text, _ := os.ReadFile(filepath.Join(f.dir, "config.json"))
		files, _ := os.ReadDir(f.dir)
		return f.json("/", gnmi.GetRequest_CONFIG) + string(text) + files[0].Name()
	}
	before := saved()
	refused := func(request *gnmi.SetRequest, code codes.Code, want string) {
		t.Helper()
		request.Replace = append(request.Replace, jsonUpdate("/system/config/hostname", `"fine"`))
		_, err := f.GNMI.Set(t.Context(), request)
		wantCode(t, err, code, want)
		if saved() != before {
			t.Fatalf("%q changed the configuration", want)
		}
	}
	for want, update := range map[string]*gnmi.Update{
		eth0 + `/config/hello-interval: "0" is not a whole number from 1 to 255`: jsonUpdate(eth0+"/config/hello-interval", "0"),
		eth0 + `/config: "border-router" is not in`:                              jsonUpdate(eth0+"/config/border-router", "true"),
		eth0 + `: "enable-mdt" is not in`:                                        jsonUpdate(eth0, `{"enable-mdt": {}}`),
		eth0 + "/config/dead-timer: this must be longer":                         jsonUpdate(eth0+"/config/dead-timer", "3"),
		eth0 + "/config/interface-id: \"eth1\" differs":                          jsonUpdate(eth0+"/config/interface-id", `"eth1"`),
		eth0 + "/state/enabled: this is state":                                   jsonUpdate(eth0+"/state/enabled", "true"),
		eth0 + "/config: bad JSON":                                               jsonUpdate(eth0+"/config", `{"enabled": `),
		eth0 + "/config: there is no value":                                      {Path: path(eth0 + "/config")},
		"all its keys":                                                           jsonUpdate("PIM/interfaces/interface/config/enabled", "true"),
		"the origin \"cli\"":                                                     jsonUpdate("cli:/", "{}"),
	} {
		refused(&gnmi.SetRequest{Update: []*gnmi.Update{update}}, codes.InvalidArgument, want)
	}
	refused(&gnmi.SetRequest{Delete: []*gnmi.Path{path("PIM/global/routes")}}, codes.InvalidArgument, "this is state")
	refused(&gnmi.SetRequest{Delete: []*gnmi.Path{path(eth0 + "/interface-id")}}, codes.InvalidArgument, "a key cannot")
	refused(&gnmi.SetRequest{Extension: []*gnmi_ext.Extension{{}}}, codes.Unimplemented, "extensions")
	f.refusal.Store(new(errors.New("too late")))
	refused(&gnmi.SetRequest{}, codes.Internal, "too late")
}
