package client

import (
	"context"
	"slices"

	"github.com/openconfig/gnmi/proto/gnmi"
	"google.golang.org/grpc/codes"
	"google.golang.org/grpc/status"

	"github.com/coppice-net/coppice/internal/manage/tree"
)

// Get returns the data at a path as RFC 7951 JSON. With wildcards, the JSON
// starts at the last node before them.
func (c *Client) Get(ctx context.Context, text string, kind gnmi.GetRequest_DataType) ([]byte, error) {
	path, err := ParsePathIn(c.vrf, text)
	if err != nil {
		return nil, err
	}
	// A path that we cannot expand is still for the daemon to judge.
	patterns, _ := tree.Expand(path.GetElem())
	top := stem(patterns)
	if len(patterns) == 0 || len(patterns) == 1 && len(top) == len(patterns[0]) {
		response, err := c.GNMI.Get(ctx, &gnmi.GetRequest{Path: []*gnmi.Path{path}, Type: kind, Encoding: gnmi.Encoding_JSON_IETF})
		for _, notification := range response.GetNotification() {
			for _, update := range notification.GetUpdate() {
				return update.GetVal().GetJsonIetfVal(), nil
			}
		}
		if status.Code(err) != codes.ResourceExhausted {
			return nil, c.explain(err)
		}
	}
	root, err := c.Fetch(ctx, text)
	if err != nil {
		return nil, err
	}
	found := root.Filter(tree.OfType(kind)).Find(top...)
	if found == nil {
		return nil, &Error{codes.NotFound, "there is no data at " + text}
	}
	return found.JSON(tree.IETF), nil
}

// stem returns the part of some patterns that is common and has no wildcard.
func stem(patterns []tree.Path) (common tree.Path) {
	if len(patterns) == 0 {
		return nil
	}
	for n, step := range patterns[0] {
		if step.IsWild() || slices.ContainsFunc(patterns, func(p tree.Path) bool { return len(p) <= n || p[n] != step }) {
			break
		}
		common = append(common, step)
	}
	return common
}
