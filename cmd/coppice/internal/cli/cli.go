// Package cli is the command line, with a file for each command or family of commands.
//
// `coppice run` starts package server. Most other commands are gNMI clients of a daemon.
// The exit code is 0 for success, 1 for a failure, and 2 for a mistake in the arguments.
package cli

import (
	"context"
	"fmt"
	"os"
	"os/signal"
	"runtime/debug"
	"syscall"

	"github.com/spf13/cobra"
)

// Run runs the command of this process, and returns its exit code.
func Run() int {
	ctx, stop := signal.NotifyContext(context.Background(), syscall.SIGINT, syscall.SIGTERM)
	defer stop()
	started := false
	root := Command()
	root.PersistentPreRun = func(*cobra.Command, []string) { started = true }
	command, err := root.ExecuteContextC(ctx)
	switch {
	case err == nil:
		return 0
	case !started:
		fmt.Fprintf(os.Stderr, "coppice: %v\nSee '%s --help'.\n", err, command.CommandPath())
		return 2
	}
	fmt.Fprintln(os.Stderr, "coppice:", err)
	return 1
}

// Command returns the tree of all commands.
func Command() *cobra.Command {
	root := &cobra.Command{
		Use:           "coppice",
		Short:         "A multicast router for Linux, managed through gNMI",
		Version:       version(),
		SilenceUsage:  true,
		SilenceErrors: true,
	}
	root.AddCommand(runCommand(), checkCommand(), getCommand(), setCommand(), commitCommand(), watchCommand(), showCommand(), topCommand(), traceCommand(), mtraceCommand(), webCommand(),
		drainCommand(), undrainCommand(), userCommand(), certificateCommand(), recordsCommand(), stationCommand(), listenCommand(), sendCommand(), labCommand())
	return root
}

func version() string {
	if info, ok := debug.ReadBuildInfo(); ok && info.Main.Version != "" {
		return info.Main.Version
	}
	return "(devel)"
}
