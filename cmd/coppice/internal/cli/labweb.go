package cli

import (
	"context"
	"errors"
	"fmt"
	"io"

	"github.com/openconfig/gnmi/proto/gnmi"
	"golang.org/x/sync/errgroup"

	"github.com/coppice-net/coppice/cmd/coppice/internal/web"
	"github.com/coppice-net/coppice/internal/lab"
	"github.com/coppice-net/coppice/internal/manage/client"
)

// showLab plays a lab's last variant, and serves its pages until ctx ends.
func showLab(ctx context.Context, topology *lab.Topology, binary, address string, progress io.Writer) (results []*lab.Result, err error) {
	listener, err := web.Listen(ctx, web.Options{Address: address})
	if err != nil {
		return nil, err
	}
	runs := topology.Runs()
	l, err := lab.Start(ctx, runs[len(runs)-1], lab.Options{Binary: binary})
	if err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	defer func() { err = errors.Join(err, l.Close()) }()

	var routers []string
	for _, name := range l.Managed() {
		routers = append(routers, name+"="+l.Daemons[name].Socket())
		if err := monitorAll(ctx, l.Daemons[name].Client); err != nil {
			return nil, errors.Join(err, listener.Close())
		}
	}
	targets, closeAll := dial(routers, client.Options{})
	defer closeAll()

	fmt.Fprintf(progress, "\nOpen %s\n\n", listener.URL())
	tasks, running := errgroup.WithContext(ctx)
	tasks.Go(func() error { return listener.Serve(running, targets) })
	tasks.Go(func() (err error) {
		results, err = l.PlayOn(running, progress, func() {
			fmt.Fprintf(progress, "\nThe streams go on. Open %s, and end the lab with Ctrl-C.\n", listener.URL())
			<-running.Done()
		})
		if ctx.Err() != nil { // that is how it ends
			err = nil
		}
		return err
	})
	err = tasks.Wait()
	return results, err
}

// monitorAll leaves a router alone if the lab says what it is to monitor.
func monitorAll(ctx context.Context, c *client.Client) error {
	const groups = "MCAST/monitoring/config/groups"
	if _, err := c.Get(ctx, groups, gnmi.GetRequest_CONFIG); err == nil {
		return nil
	}
	return c.Set(ctx, client.Edit{Update: []client.Assignment{{Path: groups, Value: `["224.0.0.0/4", "ff00::/8"]`}}})
}
