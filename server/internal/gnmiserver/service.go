// Package gnmiserver is the gNMI service: Capabilities, Get, Set and Subscribe.
//
// Reads are served from the state store, and never wait for the router. A Set is handed to
// the running configuration. Every call is authenticated before its request is read.
// Section numbers refer to the gNMI specification.
package gnmiserver

import (
	"context"
	"errors"
	"slices"
	"sync"

	"github.com/openconfig/gnmi/proto/gnmi"
	"golang.org/x/sync/semaphore"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/coppice-net/coppice/internal/manage/access"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/internal/shared/logging"
	"github.com/coppice-net/coppice/server/internal/endpoint"
	"github.com/coppice-net/coppice/server/internal/running"
	"github.com/coppice-net/coppice/server/internal/state"
)

const gnmiVersion = "0.10.0"

// Bounds on what clients can make the daemon hold.
const (
	maxPatterns      = 16384                   // that the paths of one request expand to
	maxSubscriptions = endpoint.MaxStreams / 2 // of all clients; the other streams are left for Get and Set
)

var encodings = []gnmi.Encoding{gnmi.Encoding_JSON, gnmi.Encoding_JSON_IETF, gnmi.Encoding_PROTO}

// Options are what a [Service] works with.
type Options struct {
	StateDir string // where the users are
	Store    *state.Store
	Running  *running.Config
	Log      *logging.Log
}

// A Service serves gNMI on any number of endpoints.
type Service struct {
	gnmi.UnimplementedGNMIServer

	store   *state.Store
	running *running.Config
	log     *logging.Log

	users     *access.UserFile
	passwords *access.Checker

	subscriptions chan struct{}                             // a semaphore
	calls         [access.ReadWrite + 1]*semaphore.Weighted // by role, so that no reader can hold up a Set

	setting sync.Mutex // makes a Set and its arbitration one step
	masters masters
}

// New returns a service. See [Service.Register].
func New(o Options) *Service {
	return &Service{
		store:         o.Store,
		running:       o.Running,
		log:           o.Log,
		users:         access.NewUserFile(o.StateDir),
		passwords:     access.NewChecker(),
		subscriptions: make(chan struct{}, maxSubscriptions),
		calls:         [...]*semaphore.Weighted{semaphore.NewWeighted(maxCalls), semaphore.NewWeighted(maxCalls)},
		masters:       masters{},
	}
}

// Capabilities lists the models and the encodings (§3.2).
func (*Service) Capabilities(_ context.Context, request *gnmi.CapabilityRequest) (*gnmi.CapabilityResponse, error) {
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

// resolveRead resolves the path of a Get or a Subscribe. Its errors have the codes of §3.3.4.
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
