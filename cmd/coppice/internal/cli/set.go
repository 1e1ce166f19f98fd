package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"slices"

	"github.com/spf13/cobra"

	"github.com/coppice-net/coppice/internal/manage/client"
	"github.com/coppice-net/coppice/internal/manage/show"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/server"
)

const defaultCommit = "coppice"

func setCommand() *cobra.Command {
	var edit client.Edit
	var replace, dryRun bool
	command := &cobra.Command{
		Use:   "set [PATH VALUE]...",
		Short: "Change the configuration, in one transaction",
		Long: `Change the configuration, in one transaction. A value is JSON, plain text, or
@FILE for a file of JSON or YAML. Deletes come first.` + aboutPaths,
		Example: `  coppice set 'IGMP/interfaces/interface[interface-id=eth1]/config/enabled' true
  coppice set --delete 'IGMP/interfaces/interface[interface-id=eth1]'
  coppice set --dry-run --replace / @router.yaml
  coppice set --replace / @router.yaml`,
		Args: func(command *cobra.Command, args []string) error {
			if len(args)%2 != 0 || len(args)+len(edit.Delete) == 0 {
				return errors.New("expected a value for each path, or --delete")
			}
			if given := command.Flags().Changed; edit.RollbackAfter <= 0 && (given("rollback-after") || given("id")) {
				return errors.New("a commit needs a --rollback-after above zero")
			}
			return nil
		},
		ValidArgsFunction: completePath,
	}
	flags := command.Flags()
	flags.StringArrayVar(&edit.Delete, "delete", nil, "delete this `path`; may be repeated")
	flags.BoolVar(&replace, "replace", false, "replace what is at each path, instead of merging")
	flags.BoolVar(&dryRun, "dry-run", false, "check it and print the difference, but change nothing")
	flags.DurationVar(&edit.RollbackAfter, "rollback-after", 0, "undo it after this long, unless 'coppice commit confirm' comes first")
	flags.StringVar(&edit.CommitID, "id", defaultCommit, "the `name` of such a commit")
	_ = command.RegisterFlagCompletionFunc("delete", completePath)
	command.Annotations = map[string]string{mayCreateVRF: "yes"}
	return asClient(command, func(c *client.Client, args []string) error {
		for pair := range slices.Chunk(args, 2) {
			edit.Update = append(edit.Update, client.Assignment{Path: pair[0], Value: pair[1]})
		}
		if replace {
			edit.Replace = edit.Update
			edit.Update = nil
		}
		if dryRun {
			return preview(command.Context(), command.OutOrStdout(), c, edit)
		}
		return c.Set(command.Context(), edit)
	})
}

func preview(ctx context.Context, w io.Writer, c *client.Client, edit client.Edit) error {
	before, after, err := c.Preview(ctx, edit)
	if err == nil {
		err = server.Check(after.JSON(tree.IETF))
	}
	if err != nil {
		return err
	}
	for _, line := range show.Difference(before, after) {
		fmt.Fprintln(w, line)
	}
	return nil
}

func commitCommand() *cobra.Command {
	parent := &cobra.Command{
		Use:   "commit",
		Short: "Confirm or cancel a Set that is to be rolled back",
		Example: `  coppice set --rollback-after 5m /system/config/hostname edge
  coppice commit confirm`,
		Args: cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error { return command.Help() },
	}
	id := parent.PersistentFlags().String("id", defaultCommit, "the `name` of the commit")
	add := func(name, summary string, decide func(*client.Client, context.Context, string) error) {
		command := &cobra.Command{Use: name, Short: summary, Args: cobra.NoArgs}
		parent.AddCommand(asClient(command, func(c *client.Client, _ []string) error { return decide(c, command.Context(), *id) }))
	}
	add("confirm", "Keep it", (*client.Client).Confirm)
	add("cancel", "Roll it back now", (*client.Client).Cancel)
	return parent
}
