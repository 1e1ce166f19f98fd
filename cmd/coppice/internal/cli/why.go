package cli

import (
	"errors"
	"time"

	"github.com/spf13/cobra"

	"github.com/coppice-net/coppice/internal/manage/client"
	"github.com/coppice-net/coppice/internal/manage/show"
	"github.com/coppice-net/coppice/internal/manage/why"
	"github.com/coppice-net/coppice/protocols/inet"
)

func whyCommand() *cobra.Command {
	var channel inet.Channel
	command := &cobra.Command{
		Use:     "why SOURCE GROUP",
		Short:   "Explain why a stream is forwarded, or why not",
		Long:    "Explain why a stream is forwarded, or why not. The source may be * for the shared tree.",
		Example: "  coppice show why 10.0.1.2 232.1.1.1",
	}
	interval := command.Flags().Duration("interval", time.Second, "how long to look for its packets")
	asJSON := command.Flags().Bool("json", false, "print JSON")
	strict := command.Flags().Bool("strict", false, "fail unless copies leave, and no fault is found")
	command.Args = func(command *cobra.Command, args []string) (err error) {
		err = cobra.ExactArgs(2)(command, args)
		if err == nil {
			channel, _, err = parseTrace(args[0], args[1], "")
		}
		if err == nil && *interval <= 0 {
			err = errInterval
		}
		return err
	}
	return asClient(command, func(c *client.Client, _ []string) error {
		ctx := command.Context()
		before, err := c.Fetch(ctx, why.Paths(channel)...)
		if err != nil {
			return err
		}
		select {
		case <-ctx.Done():
		case <-time.After(*interval):
		}
		after, err := c.Fetch(ctx, why.Paths(channel)...)
		if err != nil {
			return err
		}
		explanation := why.Explain(channel, before, after)
		if *asJSON {
			err = show.JSON(command.OutOrStdout(), explanation)
		} else {
			err = explanation.Print(command.OutOrStdout())
		}
		if *strict {
			return errors.Join(err, explanation.Fault())
		}
		return err
	})
}
