package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"os/signal"
	"runtime"
	"runtime/debug"
	"syscall"

	"github.com/spf13/cobra"

	"github.com/coppice-net/coppice/dataplane/forward"
	"github.com/coppice-net/coppice/internal/manage/transport"
	"github.com/coppice-net/coppice/server"
)

func runCommand() *cobra.Command {
	var o server.Options
	var tls transport.TLSFiles
	var asJSON bool
	command := &cobra.Command{
		Use:   "run",
		Short: "Run the daemon in the foreground",
		Long: `Run the daemon in the foreground.

It starts with the saved configuration, unless the file is valid and its settings
have changed since it was last loaded. SIGHUP loads the file again. SIGTERM and
SIGINT withdraw from every protocol and remove what was installed. SIGUSR2, or a
crash, leaves the dataplane forwarding for the next start to take over.`,
		Example: `  coppice run --config router.yaml
  coppice run --listen :9339 --tls-cert router.pem --tls-key router.key --tls-ca ca.pem`,
		Args: cobra.NoArgs,
		RunE: func(command *cobra.Command, _ []string) error {
			if o.StateDir == "" || o.RunDir == "" { // an unset shell variable must not select the default
				return errors.New("--state-dir and --run-dir cannot be empty")
			}
			if os.Getenv("GOGC") == "" {
				defer runtime.KeepAlive(paceCollector())
			}
			reload := make(chan os.Signal, 1)
			signal.Notify(reload, syscall.SIGHUP)
			o.Reload = reload
			o.Version = version()
			o.Logger = newLogger(command.ErrOrStderr(), asJSON)
			o.TLS = server.TLSFiles{Cert: tls.Cert, Key: tls.Key, CA: tls.CA}
			return server.Run(untilRestart(command.Context()), o)
		},
	}
	flags := command.Flags()
	flags.StringVar(&o.ConfigFile, "config", "", "a configuration `file`, in JSON or YAML")
	flags.StringVar(&o.StateDir, "state-dir", server.DefaultStateDir, "the `directory` of the saved configuration and the users")
	flags.StringVar(&o.RunDir, "run-dir", server.DefaultRunDir, "the `directory` of the Unix socket, and of what a restart needs")
	flags.StringVar(&o.Listen, "listen", "", "serve gNMI on this TCP `address` too")
	flags.BoolVar(&o.Insecure, "insecure", false, "serve --listen in plaintext, and to anyone unless there are users")
	flags.StringVar(&o.Metrics, "metrics", "", "serve Prometheus on this TCP `address`, to anyone")
	choiceFlag(command, &asJSON, "log-format", "the form of the log", "text", map[string]bool{"text": false, "json": true})
	tlsFlags(command, &tls, "clients'")
	choiceFlag(command, &o.Hook, "attach", "how to attach to interfaces", "auto",
		map[string]forward.Hook{"auto": forward.Auto, "tcx": forward.TCX, "clsact": forward.Clsact})
	return command
}

// newLogger accepts every level, since the configuration sets those.
func newLogger(w io.Writer, asJSON bool) *slog.Logger {
	all := &slog.HandlerOptions{Level: slog.LevelDebug}
	if asJSON {
		return slog.New(slog.NewJSONHandler(w, all))
	}
	return slog.New(slog.NewTextHandler(w, all))
}

// untilRestart returns a context that ends with its parent, or at SIGUSR2 with the cause
// [server.ErrRestart].
func untilRestart(parent context.Context) context.Context {
	ctx, end := context.WithCancelCause(context.WithoutCancel(parent))
	restart := make(chan os.Signal, 1)
	signal.Notify(restart, syscall.SIGUSR2)
	go func() {
		select {
		case <-restart:
			end(server.ErrRestart)
		case <-parent.Done():
			end(context.Canceled)
		}
	}()
	return ctx
}

func checkCommand() *cobra.Command {
	return &cobra.Command{
		Use:     "check FILE",
		Short:   "Validate a configuration file, without privileges",
		Example: "  coppice check router.yaml",
		Args:    cobra.ExactArgs(1),
		RunE: func(command *cobra.Command, args []string) error {
			warnings, err := server.InspectFile(args[0])
			if err != nil {
				return err
			}
			for _, warning := range warnings {
				command.PrintErrln("warning:", warning)
			}
			_, err = fmt.Fprintln(command.OutOrStdout(), args[0], "is valid")
			return err
		},
	}
}

// paceCollector lets garbage grow to half of the live heap, plus 6 MB. Nearly all the heap
// is long-lived state, which Go's default would double. The ballast keeps a small heap from
// being collected all the time. It is never touched, so it takes no physical memory.
func paceCollector() (ballast []byte) {
	debug.SetGCPercent(50)
	return make([]byte, 12<<20)
}
