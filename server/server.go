// Package server is the Coppice daemon, for programs that embed it. The command
// `coppice run` is a thin layer over it.
//
// [Run] routes multicast in the network namespace of the process, and serves gNMI until
// its context ends. [Check] validates a configuration without running anything; package
// gen has the Go types to build one from.
//
// The other functions work on a daemon's files, whether it runs or not: its users, its
// certificates and its accounting records.
package server

import (
	"cmp"
	"context"
	"errors"
	"log/slog"
	"os"

	"github.com/coppice-net/coppice/dataplane/forward"
	"github.com/coppice-net/coppice/internal/manage/transport"
	"github.com/coppice-net/coppice/internal/router"
	"github.com/coppice-net/coppice/internal/shared/logging"
	"github.com/coppice-net/coppice/server/internal/daemon"
	"github.com/coppice-net/coppice/server/internal/endpoint"
)

// The directories that a daemon uses unless [Options] names others.
const (
	DefaultStateDir = "/var/lib/coppice"
	DefaultRunDir   = "/run/coppice"
)

// ErrRestart is a cause with which to cancel the context of [Run]. It leaves the dataplane
// forwarding, for the next Run with the same directories to take over.
var ErrRestart = errors.New("the daemon is to be restarted")

// Options configure [Run]. The zero value runs with the saved configuration in the
// default directories, and serves gNMI only on the Unix socket.
type Options struct {
	// ConfigFile names a configuration in JSON or YAML. It replaces the saved
	// configuration at the start if its settings have changed since it was last loaded.
	// If it has a mistake, the daemon starts on the saved one, and fails if there is none.
	ConfigFile string
	// Reload makes the daemon load ConfigFile again each time that it delivers a value.
	Reload <-chan os.Signal

	// StateDir holds the saved configuration, the users and the accounting records.
	// Empty means [DefaultStateDir].
	StateDir string
	// RunDir holds the Unix socket gnmi.sock, and what a restart needs.
	// Empty means [DefaultRunDir].
	RunDir string

	// Listen is a TCP address on which to serve gNMI as well. It needs TLS or Insecure.
	// While it or Metrics cannot be bound, the daemon runs without it and keeps trying.
	Listen string
	// TLS secures Listen.
	TLS TLSFiles
	// Insecure serves Listen in plaintext, and to anyone unless there are users.
	Insecure bool
	// Metrics is a TCP address on which to serve Prometheus, to anyone.
	Metrics string

	// Hook is how the dataplane attaches to interfaces. The zero value picks the best
	// that the kernel has.
	Hook forward.Hook
	// Version is the software version that the daemon reports.
	Version string
	// Logger receives the log. Nil means [slog.Default]. The configuration sets a level
	// for each topic, so a logger that accepts [slog.LevelDebug] hides nothing asked for.
	Logger *slog.Logger
}

// TLSFiles names PEM files. They are read again for each new connection.
type TLSFiles struct {
	// Cert and Key are the daemon's certificate and private key.
	Cert, Key string
	// CA is the authority whose client certificates are accepted. Without it, clients
	// must log in with a password.
	CA string
}

// Run runs the daemon until ctx ends. It then withdraws from every protocol, removes what
// it installed and returns nil. If the cause of the end is [ErrRestart], or if the daemon
// fails, the dataplane is left forwarding.
//
// The process needs CAP_NET_ADMIN, CAP_NET_RAW, CAP_BPF and CAP_PERFMON. Run handles no
// signals. If systemd started the process, Run reports readiness and feeds the watchdog.
func Run(ctx context.Context, o Options) error {
	// The router takes any cause but context.Canceled as a reason to keep forwarding, and
	// a deadline or a signal is no such reason.
	inner, cancel := context.WithCancelCause(context.WithoutCancel(ctx))
	defer cancel(nil)
	defer context.AfterFunc(ctx, func() {
		if errors.Is(context.Cause(ctx), ErrRestart) {
			cancel(router.ErrRestart)
		} else {
			cancel(context.Canceled)
		}
	})()

	return daemon.Run(inner, daemon.Options{
		ConfigFile: o.ConfigFile,
		Reload:     o.Reload,
		StateDir:   cmp.Or(o.StateDir, DefaultStateDir),
		RunDir:     cmp.Or(o.RunDir, DefaultRunDir),
		TCP: endpoint.TCP{
			Address:  o.Listen,
			Insecure: o.Insecure,
			TLS:      transport.TLSFiles{Cert: o.TLS.Cert, Key: o.TLS.Key, CA: o.TLS.CA},
		},
		Metrics: o.Metrics,
		Hook:    o.Hook,
		Version: o.Version,
		Log:     logging.New(cmp.Or(o.Logger, slog.Default()).Handler()),
	})
}
