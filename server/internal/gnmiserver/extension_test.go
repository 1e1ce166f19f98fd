package gnmiserver

import (
	"fmt"
	"testing"
	"time"

	"github.com/openconfig/gnmi/proto/gnmi"
	"github.com/openconfig/gnmi/proto/gnmi_ext"
	"google.golang.org/grpc/codes"
	"google.golang.org/protobuf/encoding/prototext"

	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/server/internal/config"
)

const hostname = "/system/config/hostname"

func extended(texts ...string) (list []*gnmi_ext.Extension) {
	for _, text := range texts {
		list = append(list, &gnmi_ext.Extension{})
		if err := prototext.Unmarshal([]byte(text), list[len(list)-1]); err != nil {
			panic(err)
		}
	}
	return list
}

// setWith sets the host name, unless that is empty.
func (f *fixture) setWith(want codes.Code, name string, extensions ...string) {
	f.t.Helper()
	request := &gnmi.SetRequest{Extension: extended(extensions...)}
	if name != "" {
		request.Update = []*gnmi.Update{jsonUpdate(hostname, fmt.Sprintf("%q", name))}
	}
	_, err := f.GNMI.Set(f.t.Context(), request)
	wantCode(f.t, err, want, "")
}

func TestCommitConfirmed(t *testing.T) {
	const begin, confirm, cancel = `commit {id: "a" commit {rollback_duration {}}}`, `commit {id: "a" confirm {}}`, `commit {id: "a" cancel {}}`
	f := newFixture(t)
	f.setWith(codes.FailedPrecondition, "", confirm)
	f.setWith(codes.InvalidArgument, "kept", `commit {commit {}}`)
	f.setWith(codes.InvalidArgument, "not a name", begin)
	f.setWith(codes.OK, "kept", begin)
	saved, err := config.Load(f.dir)
	testkit.Must(t, err)
	if saved.Pending.Duration != 10*time.Minute {
		t.Error("the rollback duration is", saved.Pending.Duration)
	}
	f.setWith(codes.FailedPrecondition, "other")
	f.setWith(codes.FailedPrecondition, "other", begin)
	f.setWith(codes.InvalidArgument, "other", confirm)
	f.setWith(codes.InvalidArgument, "", `commit {id: "b" confirm {}}`)
	f.setWith(codes.InvalidArgument, "", `commit {id: "a" set_rollback_duration {}}`)
	f.setWith(codes.OK, "", confirm)
	f.wantLog(`result=OK paths=\[\] commit="confirm a"`)

	watcher := f.subscribe(streamOf(&gnmi.Subscription{Path: path(hostname), Mode: gnmi.SubscriptionMode_ON_CHANGE}))
	watcher.expect(hostname+` = "kept"`, "sync")
	for _, end := range []string{cancel, `commit {id: "a" set_rollback_duration {rollback_duration {nanos: 1}}}`} {
		f.setWith(codes.OK, "doomed", begin)
		watcher.expect(hostname + ` = "doomed"`)
		f.setWith(codes.OK, "", end)
		watcher.expect(hostname + ` = "kept"`)
	}
	f.setWith(codes.OK, "free")
}

func TestMasterArbitration(t *testing.T) {
	f := newFixture(t)
	f.setWith(codes.OK, "", `master_arbitration {election_id {high: 1 low: 5}}`)
	f.setWith(codes.OK, "master", `master_arbitration {election_id {high: 1 low: 5}}`)
	f.setWith(codes.PermissionDenied, "stale", `master_arbitration {election_id {low: 9}}`)
	f.setWith(codes.InvalidArgument, "nameless", `master_arbitration {}`)
	f.wantConfig(hostname, `"master"`)
	f.setWith(codes.OK, "other", `master_arbitration {role {id: "other"} election_id {low: 1}}`)
	f.setWith(codes.OK, "plain")
	f.setWith(codes.OK, "next", `master_arbitration {election_id {high: 2}}`, `commit {id: "a" commit {}}`)
	f.setWith(codes.PermissionDenied, "", `master_arbitration {election_id {high: 1 low: 5}}`, `commit {id: "a" cancel {}}`)
}

func TestDepth(t *testing.T) {
	f := newFixture(t)
	f.set(eth0+"/sticky-dr/config/enabled", "true")
	for level, want := range []string{
		`{"interface-id":"eth0","config":{"enabled":true,"interface-id":"eth0"},"sticky-dr":{"config":{"enabled":true}}}`,
		`{"interface-id":"eth0","config":{"enabled":true,"interface-id":"eth0"}}`,
	} {
		response, err := f.GNMI.Get(t.Context(), &gnmi.GetRequest{Path: []*gnmi.Path{path(eth0)}, Type: gnmi.GetRequest_CONFIG, Extension: extended(fmt.Sprintf("depth {level: %d}", 2*level))})
		testkit.Must(t, err)
		if string(response.GetNotification()[0].GetUpdate()[0].GetVal().GetJsonVal()) != want {
			t.Errorf("level %d: got %v", 2*level, response)
		}
	}
	stream, err := f.GNMI.Subscribe(t.Context())
	testkit.Must(t, err)
	list := &gnmi.SubscriptionList{Mode: gnmi.SubscriptionList_ONCE, Subscription: []*gnmi.Subscription{{Path: path("PIM/interfaces/interface")}}}
	testkit.Must(t, stream.Send(&gnmi.SubscribeRequest{Request: &gnmi.SubscribeRequest_Subscribe{Subscribe: list}, Extension: extended("depth {level: 1}")}))
	session{stream, t}.expect(eth0+`/interface-id = "eth0"`, "sync")
	f.setWith(codes.InvalidArgument, "x", "depth {level: 1}")
	f.setWith(codes.Unimplemented, "x", "history {}")
}
