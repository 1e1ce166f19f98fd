package cli

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"time"

	"github.com/spf13/cobra"

	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/internal/manage/show"
	"github.com/coppice-net/coppice/protocols/inet"
)

// streamFlags are what listen and send share.
type streamFlags struct {
	link     string
	duration time.Duration
	json     bool
}

func (f *streamFlags) register(command *cobra.Command) {
	flags := command.Flags()
	flags.StringVarP(&f.link, "interface", "i", "", "the `name` of the interface")
	flags.DurationVar(&f.duration, "duration", 0, "stop after this long, and not at Ctrl-C")
	flags.BoolVar(&f.json, "json", false, "print the totals as JSON")
	command.Args = cobra.MatchAll(command.Args, func(*cobra.Command, []string) error {
		if f.link == "" {
			return errors.New("--interface is missing")
		} else if f.duration < 0 {
			return errors.New("--duration is negative")
		}
		return nil
	})
}

// everySecond calls report once a second, until ctx or the duration ends.
func (f *streamFlags) everySecond(ctx context.Context, report func(elapsed time.Duration)) {
	var end <-chan time.Time
	if f.duration > 0 {
		end = time.After(f.duration)
	}
	for start, tick := time.Now(), time.Tick(time.Second); ; {
		select {
		case <-ctx.Done():
			return
		case <-end:
			return
		case <-tick:
			report(time.Since(start))
		}
	}
}

func parseGroup(text string) (netip.AddrPort, error) {
	group, err := netip.ParseAddrPort(text)
	if addr, addrErr := netip.ParseAddr(text); addrErr == nil { // there is no port
		group = netip.AddrPortFrom(addr, traffic.Port)
		err = nil
	}
	if err != nil || !inet.IsRoutableGroup(group.Addr()) || group.Port() == 0 {
		return group, fmt.Errorf("%q is not a group that can be routed, like 232.1.1.1, 239.1.1.1:1234 or [ff3e::1]:1234", text)
	}
	return group, nil
}

func sendCommand() *cobra.Command {
	var f streamFlags
	var stream traffic.Stream
	command := &cobra.Command{
		Use:   "send GROUP[:PORT]",
		Short: "Send numbered packets to a group, for 'coppice listen' to count",
		Example: `  coppice send -i eth0 232.1.1.1 --duration 1s
  coppice send -i eth0 [ff3e::8000:1]:1234 --rate 5000 --size 1316 --count 100`,
		Args: cobra.ExactArgs(1),
		RunE: func(command *cobra.Command, args []string) error {
			group, err := parseGroup(args[0])
			if err != nil {
				return err
			}
			stream.Group = group.Addr()
			stream.Port = group.Port()
			return send(command, stream, f)
		},
	}
	f.register(command)
	flags := command.Flags()
	flags.TextVar(&stream.Source, "source", netip.Addr{}, "the `address` to send from, if not the interface's first")
	flags.IntVar(&stream.Rate, "rate", 1000, "packets a second")
	flags.IntVar(&stream.Size, "size", 188, "octets of UDP payload")
	flags.Uint8Var(&stream.TTL, "ttl", traffic.TTL, "the TTL or hop limit")
	flags.Uint64Var(&stream.Count, "count", 0, "stop after this many packets")
	return command
}

func send(command *cobra.Command, stream traffic.Stream, f streamFlags) error {
	if stream.Rate < 1 || stream.Rate > traffic.MaxRate || stream.Size < traffic.MarkedSize || stream.Size > traffic.MaxSize || stream.TTL == 0 {
		return fmt.Errorf("the rate is 1 to %d, the size %d to %d, and the TTL 1 to 255", traffic.MaxRate, traffic.MarkedSize, traffic.MaxSize)
	}
	sender, err := traffic.NewSender(stream, f.link)
	if err != nil {
		return err
	}
	progress := command.ErrOrStderr()
	fmt.Fprintf(progress, "Sending from %v to %v on %s.\n", sender.Source, netip.AddrPortFrom(stream.Group, stream.Port), f.link)
	var before uint64
	f.everySecond(sender.Start(command.Context()), func(elapsed time.Duration) {
		sent := sender.Sent()
		fmt.Fprintf(progress, "%5.0fs  %d packets/s, %d sent\n", elapsed.Seconds(), sent-before, sent)
		before = sent
	})
	err = sender.Close()
	refused, reason := sender.Refused()
	if f.json {
		return errors.Join(err, reason, show.JSON(command.OutOrStdout(), struct {
			Sent    uint64 `json:"sent"`
			Refused uint64 `json:"refused"`
		}{sender.Sent(), refused}))
	}
	_, printing := fmt.Fprintf(command.OutOrStdout(), "%d sent, of which the kernel refused %d\n", sender.Sent(), refused)
	return errors.Join(err, reason, printing)
}
