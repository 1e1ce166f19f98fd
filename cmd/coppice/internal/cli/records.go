package cli

import (
	"fmt"

	"github.com/spf13/cobra"

	"github.com/coppice-net/coppice/server"
)

func recordsCommand() *cobra.Command {
	command := &cobra.Command{
		Use:     "records",
		Short:   "Export the finished accounting records as CSV",
		Long:    "Export the finished accounting records as CSV, the oldest first. It reads the daemon's\nfiles, whether that runs or not.",
		Example: "  coppice records > records.csv",
		Args:    cobra.NoArgs,
	}
	dir := command.Flags().String("state-dir", server.DefaultStateDir, "the daemon's state `directory`")
	var vrf string
	vrfFlag(command, &vrf)
	command.RunE = func(command *cobra.Command, _ []string) error {
		damaged, err := server.WriteRecords(command.OutOrStdout(), *dir, vrf)
		if damaged > 0 {
			fmt.Fprintf(command.ErrOrStderr(), "%d damaged lines were left out.\n", damaged)
		}
		return err
	}
	return command
}
