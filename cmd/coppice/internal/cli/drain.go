package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"strings"
	"time"

	"github.com/spf13/cobra"

	"github.com/coppice-net/coppice/internal/manage/client"
	"github.com/coppice-net/coppice/internal/manage/show"
)

const drainPath = "/drain/config/enabled"

func drainCommand() *cobra.Command {
	command := &cobra.Command{
		Use:   "drain",
		Short: "Move every role and stream to other routers",
		Long: `Move every role and stream to other routers, and wait until this one can be
switched off. If something has no other way, list it and exit 1. Either way the
router stays drained, across reboots too, until 'coppice undrain'.`,
		Example: "  coppice drain --timeout 2m",
	}
	timeout := command.Flags().Duration("timeout", time.Minute, "how long to wait")
	command.Args = func(command *cobra.Command, args []string) error {
		if *timeout < 0 {
			return errors.New("the --timeout must not be negative")
		}
		return cobra.NoArgs(command, args)
	}
	return asClient(command, func(c *client.Client, _ []string) error {
		ctx := command.Context()
		if err := c.Set(ctx, client.Edit{Update: []client.Assignment{{Path: drainPath, Value: "true"}}}); err != nil {
			return err
		}
		return awaitDrained(ctx, command.OutOrStdout(), c, *timeout)
	})
}

// awaitDrained prints a line whenever what is left changes.
func awaitDrained(ctx context.Context, w io.Writer, c *client.Client, timeout time.Duration) error {
	const pollPeriod = 250 * time.Millisecond
	began := time.Now()
	shown := ""
	for {
		duties, err := allDuties(ctx, c)
		if err != nil {
			return err
		}
		if len(duties) == 0 {
			_, err := fmt.Fprintln(w, "Drained. The router can be switched off.")
			return err
		}
		if left := summarize(duties); left != shown {
			shown = left
			fmt.Fprintf(w, "%5.1fs  left: %s\n", time.Since(began).Seconds(), left)
		}
		if time.Since(began) >= timeout {
			err := show.Print(w, show.DutyHeader(), duties)
			return errors.Join(err, fmt.Errorf("these have found no other way in %v; the router stays drained, and still serves them", timeout))
		}
		select {
		case <-ctx.Done():
			return errors.New("interrupted; the router stays drained")
		case <-time.After(pollPeriod):
		}
	}
}

// allDuties returns those of every network instance, since the whole router is to be switched off.
func allDuties(ctx context.Context, c *client.Client) (duties []show.Duty, err error) {
	vrfs, err := c.VRFs(ctx)
	if err != nil {
		return nil, err
	}
	for _, vrf := range append([]string{""}, vrfs...) {
		root, err := c.In(vrf).Fetch(ctx, show.DutyPaths()...)
		if err != nil {
			return nil, err
		}
		for _, d := range show.Duties(root) {
			if vrf == "" || d.Kind != show.Gateway { // a portal is the machine's
				d.VRF = vrf
				duties = append(duties, d)
			}
		}
	}
	return duties, nil
}

func summarize(duties []show.Duty) string {
	const limit = 5
	var parts []string
	for _, d := range duties[:min(len(duties), limit)] {
		parts = append(parts, d.Brief())
	}
	if len(duties) > limit {
		parts = append(parts, fmt.Sprintf("and %d more", len(duties)-limit))
	}
	return strings.Join(parts, ", ")
}

func undrainCommand() *cobra.Command {
	command := &cobra.Command{
		Use:     "undrain",
		Short:   "Put a drained router back in service",
		Example: "  coppice undrain",
		Args:    cobra.NoArgs,
	}
	return asClient(command, func(c *client.Client, _ []string) error {
		return c.Set(command.Context(), client.Edit{Delete: []string{drainPath}})
	})
}
