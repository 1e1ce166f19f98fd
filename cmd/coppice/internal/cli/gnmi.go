package cli

import (
	"encoding/json"

	"github.com/openconfig/gnmi/proto/gnmi"
	"github.com/spf13/cobra"

	"github.com/coppice-net/coppice/internal/manage/client"
	"github.com/coppice-net/coppice/internal/manage/show"
)

const aboutPaths = `

A path may start with PIM, IGMP, MLD or MCAST, in place of the long way there.`

func getCommand() *cobra.Command {
	var kind gnmi.GetRequest_DataType
	command := &cobra.Command{
		Use:   "get PATH",
		Short: "Print data as RFC 7951 JSON",
		Long:  "Print data as RFC 7951 JSON. A key that is left out matches every entry." + aboutPaths,
		Example: `  coppice get --type config /
  coppice get '/interfaces/interface[name=lo]/state/oper-status'`,
		Args:              cobra.ExactArgs(1),
		ValidArgsFunction: completePath,
	}
	choiceFlag(command, &kind, "type", "which data", "all",
		map[string]gnmi.GetRequest_DataType{"all": gnmi.GetRequest_ALL, "config": gnmi.GetRequest_CONFIG, "state": gnmi.GetRequest_STATE})
	return asClient(command, func(c *client.Client, args []string) error {
		text, err := c.Get(command.Context(), args[0], kind)
		if err != nil {
			return err
		}
		return show.JSON(command.OutOrStdout(), json.RawMessage(text))
	})
}

func watchCommand() *cobra.Command {
	var o client.WatchOptions
	command := &cobra.Command{
		Use:   "watch PATH...",
		Short: "Print data, and then each change to it",
		Long:  "Print data, and then each change to it, until interrupted." + aboutPaths,
		Example: `  coppice watch PIM/global/routes
  coppice watch --sample 1s /dataplane/state/counters`,
		Args:              cobra.MinimumNArgs(1),
		ValidArgsFunction: completePath,
	}
	command.Flags().DurationVar(&o.Sample, "sample", 0, "print every value at this interval, instead of changes")
	command.Flags().BoolVar(&o.UpdatesOnly, "updates-only", false, "leave out the present values")
	command.Flags().BoolVar(&o.JSON, "json", false, "print a JSON object on each line")
	return asClient(command, func(c *client.Client, args []string) error {
		return c.Watch(command.Context(), command.OutOrStdout(), o, args...)
	})
}

func showCommand() *cobra.Command {
	parent := &cobra.Command{
		Use:     "show",
		Short:   "Print a table of groups, routes, neighbours, aggregates and more",
		Example: "  coppice show routes\n  coppice show groups --json\n  coppice show why 10.0.1.2 232.1.1.1",
		Args:    cobra.NoArgs,
		RunE:    func(command *cobra.Command, _ []string) error { return command.Help() },
	}
	parent.AddCommand(whyCommand(), eventsCommand())
	for _, table := range show.Tables() {
		command := &cobra.Command{Use: table.Name, Short: table.Summary, Example: "  coppice show " + table.Name, Args: cobra.NoArgs}
		if table.Name == "neighbors" {
			command.Aliases = []string{"neighbours"}
		}
		asJSON := command.Flags().Bool("json", false, "print JSON")
		parent.AddCommand(asClient(command, func(c *client.Client, _ []string) error {
			root, err := c.Fetch(command.Context(), table.Paths...)
			if err != nil {
				return err
			}
			return table.Print(command.OutOrStdout(), root, *asJSON)
		}))
	}
	return parent
}
