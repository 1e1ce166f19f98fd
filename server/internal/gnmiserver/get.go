package gnmiserver

import (
	"context"
	"time"

	"github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"
	"google.golang.org/protobuf/proto"

	"github.com/coppice-net/coppice/internal/manage/tree"
)

// maxGetResponse stays clear of the 4 MB at which gRPC's clients give up.
const maxGetResponse = 3 << 20

var errTooBig = status.Error(codes.ResourceExhausted, "the answer is too large for Get; ask for less, or use Subscribe in the mode ONCE")

// Get returns a snapshot of some paths (§3.3).
func (s *Service) Get(ctx context.Context, request *gnmi.GetRequest) (*gnmi.GetResponse, error) {
	if err := checkEncoding(request.GetEncoding()); err != nil {
		return nil, err
	}
	depth, err := depthOf(request.GetExtension())
	if err != nil {
		return nil, err
	}
	paths := request.GetPath()
	if len(paths) == 0 {
		paths = []*gnmi.Path{nil}
	} else if len(paths) > maxPatterns {
		return nil, status.Errorf(codes.ResourceExhausted, "a Get may have %d paths", maxPatterns)
	}
	response := &gnmi.GetResponse{}
	size := 0
	for _, path := range paths {
		if ctx.Err() != nil {
			return nil, status.FromContextError(ctx.Err()).Err()
		}
		notification, err := s.get(request, path, depth)
		if err != nil {
			return nil, err
		}
		size += proto.Size(notification)
		if size > maxGetResponse {
			return nil, errTooBig
		}
		response.Notification = append(response.Notification, notification)
	}
	return response, nil
}

func (s *Service) get(request *gnmi.GetRequest, path *gnmi.Path, depth uint32) (*gnmi.Notification, error) {
	selection, err := resolveRead(request.GetPrefix(), path)
	if err != nil {
		return nil, err
	}
	root, err := s.gather(selection.Within(depth), request.GetType())
	if err != nil {
		return nil, err
	}
	notification := &gnmi.Notification{Timestamp: time.Now().UnixNano(), Prefix: replyPrefix(request.GetPrefix())}
	found := false
	add := func(at tree.Path, n *tree.Node) {
		notification.Update = append(notification.Update,
			&gnmi.Update{Path: &gnmi.Path{Origin: path.GetOrigin(), Elem: at.Elems()}, Val: n.Encode(request.GetEncoding())})
	}
	selection.Each(root, nil, func(at tree.Path, n *tree.Node) {
		found = true
		if request.GetEncoding() == gnmi.Encoding_PROTO {
			n.EachLeaf(at, add)
		} else {
			add(at, n)
		}
	})
	if found {
		return notification, nil
	}
	// §3.3.4: a leaf whose default is in use has that value.
	if at := selection[0]; at.Schema().Default != "" && at.Schema().Config && tree.OfType(request.GetType())(at.Schema()) && s.running.HasEntryOf(at) {
		add(at, &tree.Node{Step: at[len(at)-1], Values: []string{at.Schema().Default}})
		return notification, nil
	}
	return nil, status.Errorf(codes.NotFound, "there is no data at %v", selection[0])
}

// gather builds a tree of the selected data, and gives up before that is huge.
func (s *Service) gather(selection tree.Selection, kind gnmi.GetRequest_DataType) (*tree.Node, error) {
	rows := s.store.Configuration()
	if kind != gnmi.GetRequest_CONFIG {
		rows = s.store.Snapshot(selection)
	}
	root := tree.NewRoot()
	size := 0
	for row := range rows {
		below := selection.Into(row.Path...)
		if len(below) == 0 {
			continue
		}
		below.Each(row.New(kind != gnmi.GetRequest_CONFIG), row.Path, func(at tree.Path, n *tree.Node) {
			n = n.Filter(tree.OfType(kind))
			if n != nil {
				root.Make(at...).Merge(n)
				size += len(n.JSON(tree.Plain))
			}
		})
		if size > maxGetResponse {
			return nil, errTooBig
		}
	}
	return root, nil
}
