package cli

import (
	"bytes"
	"errors"
	"os"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/coppice-net/coppice/internal/manage/client"
	"github.com/coppice-net/coppice/internal/manage/show"
	"github.com/coppice-net/coppice/protocols/inet"
)

var errInterval = errors.New("the --interval must be above zero")

func topCommand() *cobra.Command {
	command := &cobra.Command{
		Use:     "top",
		Short:   "Show the busiest channels, live",
		Example: "  coppice top --count 1 --lines 10",
	}
	flags := command.Flags()
	interval, count := flags.Duration("interval", time.Second, "the time between two views"), flags.Uint("count", 0, "stop after so many views")
	lines, asJSON := flags.UintP("lines", "n", 20, "how many channels to show"), flags.Bool("json", false, "print each view as JSON")
	command.Args = func(command *cobra.Command, args []string) error {
		if *interval <= 0 {
			return errInterval
		}
		return cobra.NoArgs(command, args)
	}
	return asClient(command, func(c *client.Client, _ []string) error {
		ctx, top := command.Context(), &show.Top{}
		for n, tick := uint(0), time.Tick(*interval); ; n++ {
			began := time.Now()
			root, err := c.Fetch(ctx, show.TopPaths()...)
			if ctx.Err() != nil || err != nil {
				return ignoreIfInterrupted(command, err)
			}
			var screen bytes.Buffer
			if view := top.Next(began, root, int(*lines)); n > 0 && *asJSON {
				err = show.JSON(&screen, view)
			} else if n > 0 {
				if term.IsTerminal(int(os.Stdout.Fd())) {
					screen.WriteString("\x1b[H\x1b[2J") // home, and clear
				}
				err = view.Print(&screen)
			}
			if _, written := screen.WriteTo(command.OutOrStdout()); err != nil || written != nil || n > 0 && n == *count {
				return errors.Join(err, written)
			}
			select {
			case <-ctx.Done():
			case <-tick:
			}
		}
	})
}

func ignoreIfInterrupted(command *cobra.Command, err error) error {
	if command.Context().Err() != nil {
		err = nil
	}
	return err
}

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
		before, err := c.Fetch(ctx, show.WhyPaths(channel)...)
		if err != nil {
			return err
		}
		select {
		case <-ctx.Done():
		case <-time.After(*interval):
		}
		after, err := c.Fetch(ctx, show.WhyPaths(channel)...)
		if err != nil {
			return err
		}
		why := show.Why(channel, before, after)
		if *asJSON {
			return show.JSON(command.OutOrStdout(), why)
		}
		return why.Print(command.OutOrStdout())
	})
}
