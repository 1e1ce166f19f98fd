package client

import (
	"cmp"
	"context"
	"fmt"
	"slices"

	"github.com/coppice-net/coppice/internal/manage/tree"
)

// In returns a client for another network instance. It borrows the connection, and needs no closing.
func (c *Client) In(vrf string) *Client {
	other := *c
	other.vrf = vrf
	return &other
}

// VRF returns the name of the client's network instance, which is empty for the default one.
func (c *Client) VRF() string { return c.vrf }

// VRFs returns the names of the daemon's network instances, but for the default one.
func (c *Client) VRFs(ctx context.Context) ([]string, error) {
	root, err := c.Fetch(ctx, "/network-instances/network-instance/config/name")
	if err != nil {
		return nil, err
	}
	return slices.DeleteFunc(Instances(root), func(name string) bool { return name == DefaultInstance }), nil
}

// CheckVRF fails if the daemon lacks the client's instance, whose tables would only look empty.
func (c *Client) CheckVRF(ctx context.Context) error {
	if c.vrf == "" {
		return nil
	}
	vrfs, err := c.VRFs(ctx)
	if err == nil && !slices.Contains(vrfs, c.vrf) {
		return fmt.Errorf("the daemon has no network instance %q", c.vrf)
	}
	return err
}

// Instances returns the names of the network instances that a tree has data of.
func Instances(root *tree.Node) (names []string) {
	for _, entry := range cmp.Or(root.Find(tree.At("network-instances")...), &tree.Node{}).Children {
		names = append(names, entry.Key)
	}
	return names
}
