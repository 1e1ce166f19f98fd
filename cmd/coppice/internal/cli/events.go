package cli

import (
	"errors"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/coppice-net/coppice/internal/manage/client"
	"github.com/coppice-net/coppice/internal/manage/show"
	"github.com/coppice-net/coppice/protocols/inet"
)

func eventsCommand() *cobra.Command {
	var (
		channel      inet.Channel
		since, until time.Time
	)
	command := &cobra.Command{
		Use:   "events [[SOURCE] GROUP]",
		Short: "Recent joins, switches, takeovers, gaps and alarms, with their times",
		Long: `Recent joins, switches, takeovers, gaps and alarms, with their times.

With a channel, it shows that one's events beside those of the router. A time is
a duration before now, a time of day, or a date and a time.`,
		Example: "  coppice show events --since 10m\n  coppice show events 10.0.1.2 232.1.1.1 --since 20:13 --until 20:15",
	}
	sinceText := command.Flags().String("since", "", "leave out what was before this `time`")
	untilText := command.Flags().String("until", "", "leave out what was after this `time`")
	asJSON := command.Flags().Bool("json", false, "print JSON")
	command.Args = func(command *cobra.Command, args []string) error {
		errs := [4]error{cobra.MaximumNArgs(2)(command, args)}
		if n := len(args); n > 0 {
			source := append([]string{"*"}, args...)[n-1]
			channel, _, errs[1] = parseTrace(source, args[n-1], "")
		}
		now := time.Now()
		since, errs[2] = show.ParseMoment(*sinceText, now, now)
		limit := now
		if !since.IsZero() {
			limit = since.Add(24 * time.Hour)
		}
		until, errs[3] = show.ParseMoment(*untilText, now, limit)
		return errors.Join(errs[:]...)
	}
	return asClient(command, func(c *client.Client, _ []string) error {
		root, err := c.Fetch(command.Context(), show.EventPaths(channel.Group)...)
		if err != nil {
			return err
		}
		events := slices.DeleteFunc(show.Events(root), func(e show.Event) bool {
			return channel.Group.IsValid() && !e.Concerns(channel) || e.Time.Before(since) || !until.IsZero() && e.Time.After(until)
		})
		if *asJSON {
			return show.JSON(command.OutOrStdout(), append([]show.Event{}, events...))
		}
		return show.Print(command.OutOrStdout(), show.EventHeader(), events)
	})
}
