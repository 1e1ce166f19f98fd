package cli

import (
	"errors"
	"fmt"
	"io"
	"net/netip"
	"time"

	"github.com/spf13/cobra"

	"github.com/coppice-net/coppice/cmd/coppice/internal/trace"
	"github.com/coppice-net/coppice/internal/manage/client"
	"github.com/coppice-net/coppice/internal/manage/show"
	"github.com/coppice-net/coppice/protocols/inet"
)

func traceCommand() *cobra.Command {
	var (
		q       trace.Query
		access  client.Options
		routers []string
		lhr     string
		strict  bool
		write   func(*trace.Tree, io.Writer) error
	)
	command := &cobra.Command{
		Use:   "trace SOURCE GROUP",
		Short: "Ask several routers about a channel, draw its tree and name the link at fault",
		Long: `Ask several routers about a channel, draw its tree and name the link at fault.

The source may be * for the shared tree. A router is host:port or a socket, with
NAME= before it if you like.`,
		Example: `  coppice trace 10.0.1.2 232.1.1.1 --routers core=core.example.net:9339,edge=edge.example.net:9339 --lhr 192.0.2.7`,
		Args: func(command *cobra.Command, args []string) (err error) {
			err = cobra.ExactArgs(2)(command, args)
			if err == nil {
				q.Channel, q.LHR, err = parseTrace(args[0], args[1], lhr)
			}
			if err == nil && (len(routers) == 0 || q.Interval <= 0 || q.Timeout <= 0) {
				err = errors.New("it takes some --routers, and an --interval and a --timeout above zero")
			}
			return err
		},
		RunE: func(command *cobra.Command, _ []string) error {
			targets, closeAll := dial(routers, access)
			defer closeAll()
			tree := trace.Run(command.Context(), q, targets)
			err := errors.Join(command.Context().Err(), write(tree, command.OutOrStdout()))
			if strict && len(tree.Findings) > 0 {
				return errors.Join(err, errors.New(show.Plain(tree.Findings[0].Text)))
			}
			return err
		},
	}
	flags := command.Flags()
	flags.StringSliceVarP(&routers, "routers", "r", nil, "the `routers` to ask")
	flags.StringVar(&lhr, "lhr", "", "the `address` of a last-hop router that should get the channel")
	flags.DurationVar(&q.Interval, "interval", time.Second, "the time over which to measure rates")
	flags.DurationVar(&q.Timeout, "timeout", 5*time.Second, "how long to wait for each answer")
	flags.BoolVar(&strict, "strict", false, "fail if anything is amiss")
	accessFlags(command, &access)
	choiceFlag(command, &write, "format", "what to write", "text", map[string]func(*trace.Tree, io.Writer) error{
		"text": (*trace.Tree).WriteText, "svg": (*trace.Tree).WriteSVG, "dot": (*trace.Tree).WriteDOT,
		"json": func(t *trace.Tree, w io.Writer) error { return show.JSON(w, t) },
	})
	return command
}

func parseTrace(sourceText, groupText, lhrText string) (c inet.Channel, lhr netip.Addr, err error) {
	group, _ := netip.ParseAddr(groupText)
	if !inet.IsRoutableGroup(group) || group.Zone() != "" {
		return c, lhr, fmt.Errorf("%q is not a group that can be routed", groupText)
	}
	unicast := func(text string) netip.Addr {
		a, _ := netip.ParseAddr(text)
		if !inet.IsRoutableSource(a) || a.Zone() != "" || a.Is4() != group.Is4() {
			err = fmt.Errorf("%q is not a global %v address", text, inet.FamilyOf(group))
		}
		return a
	}
	c = inet.AnySource(group)
	if sourceText != "*" {
		c.Source = unicast(sourceText)
	}
	if lhrText != "" {
		lhr = unicast(lhrText)
	}
	return c, lhr, err
}
