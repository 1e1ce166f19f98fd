// Package server is the daemon: it runs the router and serves it over gNMI.
// It and the packages below it are the only code that knows both YANG and the
// engines' types.
package server

import (
	"context"
	"errors"
	"slices"

	"github.com/openconfig/gnmi/proto/gnmi"
	"golang.org/x/sync/semaphore"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/coppice-net/coppice/internal/access"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/internal/shared/logging"
	"github.com/coppice-net/coppice/server/internal/state"
)

const gnmiVersion = "0.10.0"

// Bounds on what clients can make the daemon hold.
const (
	maxRequest       = 16 << 20
	maxPatterns      = 16384 // that the paths of one request expand to
	maxSubscriptions = 256   // streams, of all clients
)

var encodings = []gnmi.Encoding{gnmi.Encoding_JSON, gnmi.Encoding_JSON_IETF, gnmi.Encoding_PROTO}

type service struct {
	gnmi.UnimplementedGNMIServer

	store         *state.Store
	running       *running
	log           *logging.Log
	passwords     *access.Checker
	subscriptions chan struct{}                             // a semaphore
	calls         [access.ReadWrite + 1]*semaphore.Weighted // by role, so that no reader can hold up a Set
}

func newService(r *running) *service {
	return &service{
		store: r.store, running: r, log: r.log, passwords: access.NewChecker(), subscriptions: make(chan struct{}, maxSubscriptions),
		calls: [...]*semaphore.Weighted{semaphore.NewWeighted(maxCalls), semaphore.NewWeighted(maxCalls)},
	}
}

func (*service) Capabilities(_ context.Context, request *gnmi.CapabilityRequest) (*gnmi.CapabilityResponse, error) {
	if x, _ := extensionsOf(request.GetExtension()); x.depth != nil {
		return nil, errDepth
	}
	response := &gnmi.CapabilityResponse{SupportedEncodings: encodings, GNMIVersion: gnmiVersion}
	for _, m := range tree.Served().Modules {
		response.SupportedModels = append(response.SupportedModels, &gnmi.ModelData{Name: m.Name, Organization: m.Organization, Version: m.Revision})
	}
	return response, nil
}

func checkEncoding(encoding gnmi.Encoding) error {
	if !slices.Contains(encodings, encoding) {
		return status.Errorf(codes.Unimplemented, "the encoding %v is not supported; use one of %v", encoding, encodings)
	}
	return nil
}

// resolveRead gives a failure the code of the gNMI specification's §3.3.4.
func resolveRead(prefix, path *gnmi.Path) (tree.Selection, error) {
	selection, err := tree.Resolve(prefix, path)
	switch {
	case errors.Is(err, tree.ErrUnknown):
		return nil, status.Error(codes.Unimplemented, err.Error())
	case err != nil:
		return nil, status.Error(codes.InvalidArgument, err.Error())
	}
	return selection, nil
}

// replyPrefix echoes the target and the origin. The elements go in each path,
// since some clients keep only the last prefix that they saw.
func replyPrefix(prefix *gnmi.Path) *gnmi.Path {
	if prefix.GetTarget() == "" && prefix.GetOrigin() == "" {
		return nil
	}
	return &gnmi.Path{Target: prefix.GetTarget(), Origin: prefix.GetOrigin()}
}
