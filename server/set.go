package server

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

	"github.com/coppice-net/coppice/internal/access"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/internal/router"
	"github.com/coppice-net/coppice/server/internal/config"
)

func (s *service) Set(ctx context.Context, request *gnmi.SetRequest) (*gnmi.SetResponse, error) {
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

func (s *service) set(c caller, request *gnmi.SetRequest) error {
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
	r := s.running
	r.mu.Lock()
	defer r.mu.Unlock()
	if err := r.masters.arbitrate(x.arbitration); err != nil {
		return err
	}
	empty := len(request.GetDelete())+len(request.GetReplace())+len(request.GetUpdate()) == 0
	switch {
	case x.commit != nil && x.commit.GetId() == "":
		return status.Error(codes.InvalidArgument, "a commit needs an id")
	case x.commit != nil && x.commit.GetCommit() == nil && !empty:
		return status.Error(codes.InvalidArgument, "a commit cannot be amended; confirm or cancel it in a Set of its own")
	case x.commit != nil && x.commit.GetCommit() == nil:
		return r.decide(x.commit)
	case x.commit == nil && x.arbitration != nil && empty: // a new master only makes itself known
		return nil
	}
	next := config.Saved{FileDigest: r.saved.FileDigest}
	next.Trial, err = r.beginTrial(x.commit)
	if err != nil {
		return err
	}
	next.Tree, err = r.saved.Tree.Edited(request)
	if err != nil {
		return err
	}
	return r.apply(next)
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

// audit leaves out the values, and all but the first paths of a huge request.
func (s *service) audit(ctx context.Context, c caller, request *gnmi.SetRequest, err error) {
	const most = 64
	ops := tree.Operations(request)
	var paths []string
	for _, op := range ops[:min(len(ops), most)] {
		text, _ := ygot.PathToString(&gnmi.Path{Elem: slices.Concat(request.GetPrefix().GetElem(), op.GetPath().GetElem())})
		paths = append(paths, fmt.Sprintf("%v %.400s", op.GetOp(), text))
	}
	if len(ops) > most {
		paths = append(paths, fmt.Sprintf("and %d more", len(ops)-most))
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
