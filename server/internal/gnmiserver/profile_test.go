package gnmiserver

import (
	"fmt"
	"strings"
	"testing"

	"github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc/codes"

	"github.com/coppice-net/coppice/internal/manage/client"
	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/server/internal/endpoint"
)

// Tests after the manner of OpenConfig's featureprofiles, and of the limits on clients.

func TestEditsAtRootContainerAndItemAgree(t *testing.T) {
	const item = `{"name": "a", "config": {"name": "a", "mtu": 9000}}`
	levels := []*gnmi.Update{
		jsonUpdate("/", `{"interfaces": {"interface": [`+item+`]}}`), jsonUpdate("/interfaces", `{"interface": [`+item+`]}`), jsonUpdate("/interfaces/interface[name=a]", item),
	}
	f := newFixture(t)
	for _, u := range levels {
		for want, request := range map[string]*gnmi.SetRequest{
			`{"description":"old","mtu":9000,"name":"a"}`: {Update: []*gnmi.Update{u}},
			`{"mtu":9000,"name":"a"}`:                     {Replace: []*gnmi.Update{u}},
			"there is no data":                            {Delete: []*gnmi.Path{u.GetPath()}},
		} {
			f.set("/interfaces/interface[name=a]/config", `{"description": "old", "mtu": 1500}`)
			_, err := f.GNMI.Set(t.Context(), request)
			testkit.Must(t, err)
			if got := strings.ReplaceAll(f.json("/interfaces/interface[name=a]/config", gnmi.GetRequest_CONFIG), "openconfig-interfaces:", ""); !strings.HasPrefix(got, want) {
				t.Errorf("%v: got %s", request, got)
			}
		}
	}
}

func TestGetOfTheRootHoldsEveryModel(t *testing.T) {
	f := newFixture(t)
	f.set("/", "@../../../testdata/config/everything.yaml")
	all := f.json("/", gnmi.GetRequest_ALL)
	for _, top := range []string{"openconfig-acl:acl", "openconfig-interfaces:interfaces", "openconfig-lacp:lacp", "openconfig-network-instance:network-instances", "openconfig-system:system"} {
		if !strings.Contains(all, `"`+top+`":{`) {
			t.Errorf("%s is missing from %.200s", top, all)
		}
	}
}

func TestUpdateOfALeafListReplacesIt(t *testing.T) {
	const sources = "IGMP/interfaces/interface[interface-id=a]/static-membership-groups/static-groups[static-group=232.1.1.1]/config/sources"
	f := newFixture(t)
	f.set(sources, `["10.0.0.1", "10.0.0.2"]`)
	f.set(sources, `["10.0.0.3"]`)
	f.wantConfig(sources, `["10.0.0.3"]`)
}

func TestManyPathsInOneSubscription(t *testing.T) {
	f, list := newFixture(t), streamOf()
	f.route(0, 499, "eth0")
	var want []string
	for n := range 500 {
		leaf := fmt.Sprintf("route[group=%v]/state/incoming-interface", channel(n).Group)
		list.Subscription = append(list.Subscription, &gnmi.Subscription{Path: path("PIM/global/routes/" + leaf), Mode: gnmi.SubscriptionMode_ON_CHANGE})
		want = append(want, leaf+` = "eth0"`)
	}
	s := f.subscribe(list)
	s.expect(append(want, "sync")...)
	f.route(499, 500, "eth1")
	s.expect(strings.Replace(want[499], "eth0", "eth1", 1))
}

func TestClientsLimitsAreRefusedClearly(t *testing.T) {
	f := newFixture(t)
	for want, value := range map[string]string{"larger than max": strings.Repeat(" ", endpoint.MaxRequest) + "{}", "nested too deeply": strings.Repeat("[", 1e6)} {
		_, err := f.GNMI.Set(t.Context(), &gnmi.SetRequest{Update: []*gnmi.Update{jsonUpdate("/", value)}})
		if err == nil || !strings.Contains(err.Error(), want) {
			t.Errorf("got %v, want %s", err, want)
		}
	}
	list := streamOf(&gnmi.Subscription{Path: path(hostname)})
	for range maxSubscriptions {
		f.subscribe(list).expect("sync")
	}
	_, err := f.subscribe(list).Recv()
	wantCode(t, err, codes.ResourceExhausted, "there are already 256 subscriptions")
	testkit.Must(t, f.Set(t.Context(), client.Edit{Delete: []string{hostname}}))
}
