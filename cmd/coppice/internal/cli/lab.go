package cli

import (
	"errors"
	"fmt"
	"os"
	"os/signal"
	"slices"
	"strings"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/coppice-net/coppice/cmd/coppice/internal/web"
	"github.com/coppice-net/coppice/internal/lab"
	"github.com/coppice-net/coppice/internal/manage/show"
)

type labFlags struct {
	keep, down, json, strict, web bool
	webAddress                    string
}

func labCommand() *cobra.Command {
	var f labFlags
	command := &cobra.Command{
		Use:   "lab FILE|NAME",
		Short: "Build a network in namespaces, send traffic through it, and report",
		Long: `Build a network in namespaces, send numbered traffic through it, and report what
each receiver lost or got twice. It needs root, and touches no real interface.

The bundled labs are ` + strings.Join(lab.Bundled(), ", ") + ".",
		Example: "  coppice lab demo\n  coppice lab --strict --json lab.yaml",
		Args:    cobra.ExactArgs(1),
		ValidArgsFunction: func(_ *cobra.Command, _ []string, typed string) ([]string, cobra.ShellCompDirective) {
			return slices.DeleteFunc(lab.Bundled(), func(name string) bool { return !strings.HasPrefix(name, typed) }), cobra.ShellCompDirectiveDefault
		},
		RunE: func(command *cobra.Command, args []string) error {
			if f.down {
				return lab.TearDown(args[0])
			}
			return runLab(command, args[0], f)
		},
	}
	flags := command.Flags()
	flags.BoolVar(&f.keep, "keep", false, "leave the lab up afterwards, and say how to reach it")
	flags.BoolVar(&f.down, "down", false, "remove a kept lab, given its directory")
	flags.BoolVar(&f.json, "json", false, "print the report as JSON")
	flags.BoolVar(&f.strict, "strict", false, "fail unless every receiver got its stream whole, and once")
	flags.BoolVar(&f.web, "web", false, "serve the pages of 'coppice web' on it, and let the streams run until interrupted")
	flags.StringVar(&f.webAddress, "web-listen", web.DefaultAddress, "the loopback `address` of those pages")
	command.MarkFlagsMutuallyExclusive("web", "keep")
	return command
}

func runLab(command *cobra.Command, name string, f labFlags) error {
	// A closed pipe or terminal must not end us before the clean-up.
	signal.Notify(make(chan os.Signal, 1), syscall.SIGPIPE, syscall.SIGHUP)
	topology, err := lab.Load(name)
	if err == nil && f.keep {
		err = topology.CanKeep()
	}
	if err != nil {
		return err
	}
	binary, err := os.Executable()
	if err != nil {
		return err
	}
	ctx := command.Context()
	progress := command.ErrOrStderr()
	fmt.Fprintln(progress, strings.TrimSpace(topology.Description))
	if f.web {
		results, err := showLab(ctx, topology, binary, f.webAddress, progress)
		return errors.Join(err, report(command, results, f))
	}
	all := []*lab.Result{}
	for _, run := range topology.Runs() {
		fmt.Fprintf(progress, "\nStarting %s. %s\n", strings.Join(run.Managed(), ", "), run.Variant.Name)
		l, err := lab.Start(ctx, run, lab.Options{Binary: binary, Keep: f.keep})
		if err != nil {
			return err
		}
		results, err := l.Play(ctx, progress)
		all = append(all, results...)
		if f.keep && err == nil {
			return errors.Join(report(command, all, f), l.Keep(progress))
		}
		err = errors.Join(err, l.Close())
		if err != nil {
			return errors.Join(err, report(command, all, f))
		}
	}
	return report(command, all, f)
}

func report(command *cobra.Command, results []*lab.Result, f labFlags) (err error) {
	fmt.Fprintln(command.ErrOrStderr())
	if f.json {
		err = show.JSON(command.OutOrStdout(), results)
	} else {
		err = lab.PrintResults(command.OutOrStdout(), results)
	}
	if f.strict && slices.ContainsFunc(results, func(r *lab.Result) bool { return !r.Flawless() }) {
		return errors.Join(err, errors.New("some receiver did not get its stream whole, and once"))
	}
	return err
}
