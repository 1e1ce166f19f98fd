package cli

import (
	"bytes"
	"errors"
	"io"
	"math"
	"os"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/term"

	"github.com/coppice-net/coppice/internal/manage/client"
	"github.com/coppice-net/coppice/internal/manage/show"
)

var errInterval = errors.New("the --interval must be above zero")

func topCommand() *cobra.Command {
	command := &cobra.Command{
		Use:     "top",
		Short:   "Show the busiest or the worst channels, live",
		Example: "  coppice top --count 1 --lines 10\n  coppice top --count 1 --sort health --group 232.0.0.0/8",
	}
	flags := command.Flags()
	interval := flags.Duration("interval", time.Second, "the time between two views")
	count := flags.Uint("count", 0, "stop after so many views")
	lines := flags.UintP("lines", "n", 20, "how many channels to show")
	asJSON := flags.Bool("json", false, "print each view as JSON")
	var choice show.Choice
	choiceFlag(command, &choice.Order, "sort", "what to put first", "bits", show.Orders())
	prefixFlag(command, &choice.Groups, "group", "show only this group, or range of groups")
	prefixFlag(command, &choice.Sources, "source", "show only this source, or range of sources")
	flags.StringVar(&choice.Interface, "interface", "", "show only what comes in or goes out by the interface of this `name`")
	flags.StringVar(&choice.Name, "name", "", "show only channels with this `text` in their names")
	flags.BoolVar(&choice.OnlyUnhealthy, "unhealthy", false, "show only channels that have an alarm")
	command.Args = func(command *cobra.Command, args []string) error {
		if *interval <= 0 {
			return errInterval
		}
		return cobra.NoArgs(command, args)
	}
	return asClient(command, func(c *client.Client, _ []string) error {
		ctx := command.Context()
		top := &show.Top{}
		choice.Most = int(min(*lines, math.MaxInt32))
		for n, tick := uint(0), time.Tick(*interval); ; n++ {
			began := time.Now()
			root, err := c.Fetch(ctx, show.TopPaths()...)
			if ctx.Err() != nil || err != nil {
				return ignoreIfInterrupted(command, err)
			}
			view := top.Next(began, root, choice)
			if n > 0 { // the first reading has no rates
				if err := printView(command.OutOrStdout(), view, *asJSON); err != nil || n == *count {
					return err
				}
			}
			select {
			case <-ctx.Done():
			case <-tick:
			}
		}
	})
}

// printView writes a view all at once, so that the screen does not flicker.
func printView(w io.Writer, view show.View, asJSON bool) error {
	if asJSON {
		return show.JSON(w, view)
	}
	var screen bytes.Buffer
	if term.IsTerminal(int(os.Stdout.Fd())) {
		screen.WriteString("\x1b[H\x1b[2J") // home, and clear
	}
	if err := view.Print(&screen); err != nil {
		return err
	}
	_, err := screen.WriteTo(w)
	return err
}

func ignoreIfInterrupted(command *cobra.Command, err error) error {
	if command.Context().Err() != nil {
		err = nil
	}
	return err
}
