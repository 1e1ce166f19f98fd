package gnmiserver

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"slices"
	"time"

	"github.com/openconfig/gnmi/proto/gnmi"
	"github.com/openconfig/gnmi/proto/gnmi_ext"
	"github.com/openconfig/ygot/ygot"
	"golang.org/x/sys/unix"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/coppice-net/coppice/internal/manage/access"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/internal/router"
	"github.com/coppice-net/coppice/server/internal/config"
)

// Set changes the configuration, wholly or not at all, and logs who did so (§3.4).
func (s *Service) Set(ctx context.Context, request *gnmi.SetRequest) (*gnmi.SetResponse, error) {
	c := callerOf(ctx)
	err := s.set(c, request)
	if _, coded := status.FromError(err); !coded {
		err = status.Error(setCode(err), err.Error())
	}
	s.audit(ctx, c, request, err)
	if err != nil {
		return nil, err
	}
	return &gnmi.SetResponse{Prefix: request.GetPrefix(), Response: tree.Operations(request), Timestamp: time.Now().UnixNano()}, nil
}

func (s *Service) set(c caller, request *gnmi.SetRequest) error {
	if c.role != access.ReadWrite {
		return status.Errorf(codes.PermissionDenied, "%s may only read", c.name)
	}
	x, err := extensionsOf(request.GetExtension())
	switch {
	case err != nil:
		return err
	case x.depth != nil:
		return errDepth
	case len(request.GetUnionReplace()) > 0:
		return status.Error(codes.Unimplemented, "union_replace is not supported")
	}
	s.setting.Lock()
	defer s.setting.Unlock()
	if err := s.masters.arbitrate(x.arbitration); err != nil {
		return err
	}
	hasEdits := len(request.GetDelete())+len(request.GetReplace())+len(request.GetUpdate()) > 0
	aboutPending := x.commit != nil && x.commit.GetCommit() == nil
	switch {
	case x.commit != nil && x.commit.GetId() == "":
		return status.Error(codes.InvalidArgument, "a commit needs an id")
	case aboutPending && hasEdits:
		return status.Error(codes.InvalidArgument, "a commit cannot be amended; confirm or cancel it in a Set of its own")
	case aboutPending:
		return s.running.Decide(x.commit)
	case x.commit == nil && x.arbitration != nil && !hasEdits: // a new master only announces itself
		return nil
	}
	return s.running.Set(request, x.commit)
}

func setCode(err error) codes.Code {
	switch {
	case errors.As(err, new(*tree.Error)):
		return codes.InvalidArgument
	case errors.Is(err, config.ErrTooLarge), errors.Is(err, unix.ENOSPC), errors.Is(err, unix.EDQUOT):
		return codes.ResourceExhausted
	case errors.Is(err, router.ErrStopped):
		return codes.Unavailable
	}
	return codes.Internal
}

// audit logs a Set: who sent it, its result, and its first paths without their values.
func (s *Service) audit(ctx context.Context, c caller, request *gnmi.SetRequest, err error) {
	const maxPaths = 64
	ops := tree.Operations(request)
	var paths []string
	for _, op := range ops[:min(len(ops), maxPaths)] {
		text, _ := ygot.PathToString(&gnmi.Path{Elem: slices.Concat(request.GetPrefix().GetElem(), op.GetPath().GetElem())})
		paths = append(paths, fmt.Sprintf("%v %.400s", op.GetOp(), text))
	}
	if len(ops) > maxPaths {
		paths = append(paths, fmt.Sprintf("and %d more", len(ops)-maxPaths))
	}
	attrs := append(c.attrs(), slog.String("result", status.Code(err).String()), slog.Any("paths", paths))
	if x, _ := extensionsOf(request.GetExtension()); x.commit != nil {
		attrs = append(attrs, slog.String("commit", fmt.Sprintf("%s %.64s", actionOf(x.commit), x.commit.GetId())))
	}
	s.log.LogAttrs(ctx, slog.LevelInfo, "set", attrs...)
}

func actionOf(commit *gnmi_ext.Commit) string {
	switch {
	case commit.GetConfirm() != nil:
		return "confirm"
	case commit.GetCancel() != nil:
		return "cancel"
	case commit.GetSetRollbackDuration() != nil:
		return "prolong"
	}
	return "begin"
}
