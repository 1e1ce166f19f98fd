package cli

import (
	"context"
	"encoding/json"
	"fmt"
	"io"
	"net/netip"
	"time"

	"github.com/spf13/cobra"
	"golang.org/x/sync/errgroup"

	"github.com/coppice-net/coppice/internal/linux/socket"
	"github.com/coppice-net/coppice/internal/manage/show"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/pim/wire"
)

type notice struct {
	Time     time.Time  `json:"time"`
	From     netip.Addr `json:"from"`
	Source   netip.Addr `json:"source"`
	Group    netip.Addr `json:"group"`
	Error    string     `json:"error"`
	Link     netip.Addr `json:"link"`
	Upstream bool       `json:"upstream"`
	Failed   bool       `json:"failed"`
}

func stationCommand() *cobra.Command {
	command := &cobra.Command{
		Use:     "station",
		Short:   "Print the QoS failure messages that are sent to this machine",
		Long:    "Print the QoS failure messages that are sent to this machine. It needs CAP_NET_RAW, and\nno daemon. Routers repeat a failure every minute while it lasts.",
		Example: "  coppice station --duration 1s",
		Args:    cobra.NoArgs,
	}
	flags := command.Flags()
	kind := flags.Uint8("message-type", uint8(wire.DefaultFailureType), "the routers' failure-message-type")
	duration := flags.Duration("duration", 0, "stop after this long, and not only when interrupted")
	asJSON := flags.Bool("json", false, "print a line of JSON for each")
	var vrf string
	vrfFlag(command, &vrf)
	command.RunE = func(command *cobra.Command, _ []string) error {
		if *kind < 9 || *kind > 15 {
			return fmt.Errorf("the message type is 9 to 15, and not %d", *kind)
		}
		device, err := vrfDevice(vrf)
		if err != nil {
			return err
		}
		unicast, err := socket.NewUnicast(device)
		if err != nil {
			return err
		}
		defer unicast.Close()
		ctx, stop := context.WithCancel(command.Context())
		defer stop()
		if *duration > 0 {
			time.AfterFunc(*duration, stop)
		}
		fmt.Fprintln(command.ErrOrStderr(), "Waiting for failure messages.")
		datagrams := make(chan inet.Datagram)
		tasks, ctx := errgroup.WithContext(ctx)
		tasks.Go(func() error {
			defer close(datagrams)
			return unicast.Run(ctx, func(d socket.Datagram) {
				select {
				case datagrams <- d.Datagram:
				case <-ctx.Done():
				}
			})
		})
		tasks.Go(func() error { return printNotices(command.OutOrStdout(), datagrams, wire.Type(*kind), *asJSON) })
		return tasks.Wait()
	}
	return command
}

func printNotices(w io.Writer, datagrams <-chan inet.Datagram, kind wire.Type, asJSON bool) error {
	for d := range datagrams {
		m, err := wire.DecodeFailure(d)
		switch {
		case err != nil || !wire.HasType(d, kind):
			continue
		case asJSON:
			err = json.NewEncoder(w).Encode(notice{time.Now(), d.Src, m.Source, m.Group, m.Error.String(), m.Link, m.Upstream, m.Failed})
		default:
			_, err = fmt.Fprintf(w, "%s %v: %v %v %s on the %s link %v\n", time.Now().Format(time.DateTime), d.Src, m.Channel, m.Error,
				show.Either(m.Failed, "FAILED", "recovered"), show.Either(m.Upstream, "upstream", "downstream"), m.Link)
		}
		if err != nil {
			return err
		}
	}
	return nil
}
