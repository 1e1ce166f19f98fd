package cli

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"slices"
	"time"

	"github.com/spf13/cobra"

	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/internal/manage/show"
	"github.com/coppice-net/coppice/listener"
)

type listenFlags struct {
	streamFlags

	include, exclude, hinted []netip.Addr
	tree                     listener.Tree
	qos                      listener.QoS
	anySource, strict        bool
	probe                    probeFlags
}

func listenCommand() *cobra.Command {
	var f listenFlags
	command := &cobra.Command{
		Use:   "listen GROUP[:PORT]",
		Short: "Receive a group, and show each sender's rate, loss and duplicates",
		Long: `Receive a group, and show each sender's rate, loss and duplicates every second.

With no list of sources it asks for any. It measures RTP, MPEG-TS, MoldUDP64 and
what 'coppice send' sends as a router's monitor does, and says so where it cannot
count loss. The port is 5004 unless given. It needs no privileges.`,
		Example: `  coppice listen -i eth0 232.1.1.1 --include 10.0.1.2 --duration 1s
  coppice listen -i eth0 239.1.1.1:1234 --include 10.0.1.2 --exclude 10.0.1.4 --hint shared --duration 1s`,
		Args: cobra.ExactArgs(1),
		RunE: func(command *cobra.Command, args []string) error { return listen(command, args[0], f) },
	}
	f.register(command)
	f.probe.register(command)
	addrsFlag(command, &f.include, "include", "the `sources` to ask for by name")
	addrsFlag(command, &f.exclude, "exclude", "ask for any source but these `sources`")
	command.Flags().BoolVar(&f.anySource, "any", false, "ask for any source, beside those of --include")
	choiceFlag(command, &f.tree, "hint", "the tree for sources that are not named", "none", map[string]listener.Tree{
		"none": listener.NoHint, "shortest": listener.ShortestPath, "policy": listener.RouterPolicy, "shared": listener.SharedTree,
	})
	addrsFlag(command, &f.hinted, "hint-sources", "the `sources` that the hint is for, if not all")
	flags := command.Flags()
	flags.Uint32Var(&f.qos.MinBandwidth, "min-bandwidth", 0, "ask the routers to reserve this many `kbit/s`")
	flags.Uint32Var(&f.qos.MaxBandwidth, "max-bandwidth", 0, "ask them to hold the stream to this many `kbit/s`")
	flags.Uint16Var(&f.qos.PacketSize, "packet-size", 0, "ask for links that carry IP packets of this many `octets`")
	flags.DurationVar(&f.qos.Latency, "latency", 0, "ask for a path with less latency than this")
	flags.Uint8Var(&f.qos.Priority, "priority", 0, "ask for this `DSCP`")
	flags.Uint16Var(&f.qos.QueueDepth, "queue-depth", 0, "ask for output queues that hold this many `packets`")
	flags.BoolVar(&f.qos.Required, "required", false, "ask for no stream rather than one without those")
	flags.BoolVar(&f.qos.Quiet, "no-notify", false, "ask that a router which cannot comply tell nobody")
	flags.BoolVar(&f.strict, "strict", false, "fail unless something came, and nothing was lost, duplicated or garbled")
	return command
}

func (f listenFlags) open(group netip.AddrPort) (*listener.Listener, error) {
	if f.tree == listener.NoHint && len(f.hinted) > 0 {
		return nil, errors.New("--hint-sources needs --hint")
	}
	l, err := listener.Open(f.link, group)
	if err != nil {
		return nil, err
	}
	err = errors.Join(l.Hint(f.tree, f.hinted...), l.Request(f.qos))
	if err == nil {
		err = l.Include(f.include...)
	}
	if err == nil && (f.anySource || len(f.exclude) > 0 || len(f.include) == 0) {
		err = l.Exclude(f.exclude...)
	}
	if err != nil {
		return nil, errors.Join(err, l.Close())
	}
	return l, nil
}

func listen(command *cobra.Command, text string, f listenFlags) error {
	group, err := parseGroup(text)
	if err != nil {
		return err
	}
	l, err := f.open(group)
	if err != nil {
		return err
	}
	defer l.Close()
	progress := command.ErrOrStderr()
	reports := "the daemon reports for us"
	if err := l.Dual(); err != nil {
		reports = "the kernel sends standard reports, since " + err.Error()
	}
	fmt.Fprintf(progress, "Listening to %v on %s; %s.\n", group, f.link, reports)

	ctx, stop := context.WithCancelCause(command.Context())
	defer stop(nil)
	meter := traffic.Meter{Probe: f.probe.Probe}
	failure := make(chan error, 1)
	go func() {
		for buffer := make([]byte, 1<<16); ; {
			n, from, err := l.ReadFrom(buffer)
			if err != nil {
				failure <- err
				stop(err)
				return
			}
			meter.Count(from, buffer[:n])
		}
	}()
	var rates show.Rates
	f.everySecond(ctx, func(elapsed time.Duration) { rates.Print(progress, elapsed, meter.Readings()) })
	if len(failure) > 0 {
		return <-failure
	}

	readings := meter.Readings()
	if f.json {
		err = show.JSON(command.OutOrStdout(), readings)
	} else {
		for _, r := range readings {
			fmt.Fprintf(progress, "In all from %v: %v.\n", r.From, r.Health)
		}
		err = show.PrintReadings(command.OutOrStdout(), readings)
	}
	if f.strict && (len(readings) == 0 || slices.ContainsFunc(readings, func(r traffic.Reading) bool { return r.Health.IsDamaged() })) {
		return errors.Join(err, errors.New("the stream did not come whole, and once"))
	}
	return err
}
