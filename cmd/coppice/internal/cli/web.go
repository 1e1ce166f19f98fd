package cli

import (
	"fmt"
	"os"

	"github.com/spf13/cobra"

	"github.com/coppice-net/coppice/cmd/coppice/internal/web"
	"github.com/coppice-net/coppice/internal/manage/client"
	"github.com/coppice-net/coppice/internal/manage/transport"
	"github.com/coppice-net/coppice/server"
)

func webCommand() *cobra.Command {
	var (
		o       web.Options
		access  client.Options
		routers []string
	)
	command := &cobra.Command{
		Use:   "web",
		Short: "Serve pages of channels, routers, alarms and events",
		Long: `Serve pages of channels, routers, alarms and events, until interrupted.

It only reads. A router is host:port or a socket, with NAME= before it if you like.
With none, it shows this machine's daemon. On any address but loopback it needs TLS
and a login, unless those are waived.`,
		Example: "  coppice web --routers core=core.example.net:9339,edge=edge.example.net:9339",
		Args:    cobra.NoArgs,
	}
	flags := command.Flags()
	runDir := flags.String("run-dir", server.DefaultRunDir, "the `directory` of the daemon's Unix socket, in place of --routers")
	flags.StringSliceVarP(&routers, "routers", "r", nil, "the `routers` to show")
	flags.StringVar(&o.Address, "listen", web.DefaultAddress, "the `address` to serve on")
	flags.StringSliceVar(&o.Hosts, "host", nil, "further `names` by which browsers reach it")
	flags.StringVar(&o.Cert, "web-cert", "", "the pages' certificate, as a PEM `file`")
	flags.StringVar(&o.Key, "web-key", "", "its private key, as a PEM `file`")
	flags.StringVar(&o.UsersDir, "users", "", "ask for a login as a user that 'coppice user' keeps in this `directory`")
	flags.BoolVar(&o.NoTLS, "no-tls", false, "serve plaintext on an address other than loopback")
	flags.BoolVar(&o.NoLogin, "no-login", false, "let anybody in, on an address other than loopback")
	command.MarkFlagsMutuallyExclusive("web-cert", "no-tls")
	command.MarkFlagsMutuallyExclusive("users", "no-login")
	accessFlags(command, &access)
	command.RunE = func(command *cobra.Command, _ []string) error {
		if len(routers) == 0 {
			name, _ := os.Hostname()
			routers = []string{name + "=unix:" + transport.Socket(*runDir)}
		}
		targets, closeAll := dial(routers, access)
		defer closeAll()
		for _, t := range targets {
			if t.Err != nil {
				return fmt.Errorf("%s: %w", t.Name, t.Err)
			}
		}
		listener, err := web.Listen(command.Context(), o)
		if err != nil {
			return err
		}
		fmt.Fprintln(command.ErrOrStderr(), "Serving", listener.URL())
		return listener.Serve(command.Context(), targets)
	}
	return command
}
