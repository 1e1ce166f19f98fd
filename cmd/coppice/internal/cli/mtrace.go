package cli

import (
	"errors"
	"fmt"
	"io"
	"math/rand/v2"
	"net/netip"
	"time"

	"github.com/spf13/cobra"

	"github.com/coppice-net/coppice/internal/manage/show"
	"github.com/coppice-net/coppice/internal/mtrace"
	"github.com/coppice-net/coppice/internal/mtrace/udp"
	"github.com/coppice-net/coppice/protocols/inet"
)

func mtraceCommand() *cobra.Command {
	var (
		q              mtrace.Query
		target         udp.Target
		asJSON, strict bool
	)
	command := &cobra.Command{
		Use:   "mtrace SOURCE [GROUP]",
		Short: "Follow a stream's path back to its source with Mtrace2, which needs no login",
		Long: `Follow a stream's path back to its source with Mtrace2 (RFC 8487), which needs no login.

Run it on the receiver's link, or name the receiver's router with --router. The source may
be * for the shared tree. With no group, it follows the path that a Join would take.

The exit code is 0 if the trace reaches the source or the RP, and 1 if it does not.`,
		Example: `  coppice mtrace 10.0.1.2 232.1.1.1
  coppice mtrace 10.0.1.2 --router 10.0.2.1 --json`,
		Args: func(command *cobra.Command, args []string) (err error) {
			err = cobra.RangeArgs(1, 2)(command, args)
			if err == nil {
				q.Channel, err = parseMtrace(args)
			}
			if err == nil {
				err = checkMtrace(q, target)
			}
			return err
		},
		RunE: func(command *cobra.Command, _ []string) (err error) {
			target.VRFIndex, err = vrfDevice(target.VRF)
			if err != nil {
				return err
			}
			network, err := udp.Dial(command.Context(), q.Channel, target)
			if err != nil {
				return err
			}
			defer network.Close()
			q.FirstID = uint16(rand.Uint32())
			q.Searching = func() { fmt.Fprintln(command.ErrOrStderr(), "No Reply covers the whole path. Asking hop by hop.") }
			result, err := mtrace.Run(network, q)
			if err != nil {
				return err
			}
			if asJSON {
				err = show.JSON(command.OutOrStdout(), result)
			} else {
				err = printMtrace(command.OutOrStdout(), result)
			}
			return errors.Join(err, mtraceFault(result, strict))
		},
	}
	flags := command.Flags()
	flags.TextVarP(&target.Router, "router", "r", netip.Addr{}, "the last-hop router's `address`, best on the receiver's link")
	flags.StringVarP(&target.Interface, "interface", "i", "", "the `name` of the interface to ask on, if not the one that leads to the source")
	vrfFlag(command, &target.VRF)
	flags.Uint8Var(&q.MaxHops, "max-hops", 255, "the most routers to follow")
	flags.DurationVar(&q.Interval, "interval", time.Second, "the time over which to measure rates and loss, or 0 for none")
	flags.DurationVar(&q.Timeout, "timeout", 3*time.Second, "how long to wait for each answer")
	flags.BoolVar(&asJSON, "json", false, "print JSON")
	flags.BoolVar(&strict, "strict", false, "also fail if a router does not forward the stream, or loses packets")
	return command
}

func parseMtrace(args []string) (inet.Channel, error) {
	if len(args) == 2 {
		c, _, err := parseTrace(args[0], args[1], "")
		return c, err
	}
	source, _ := netip.ParseAddr(args[0])
	if !inet.IsRoutableSource(source) || source.Zone() != "" {
		return inet.Channel{}, fmt.Errorf("%q is not a source's address; for a group's shared tree, give '*' and the group", args[0])
	}
	return inet.Channel{Source: source, Group: inet.FamilyOf(source).Zero()}, nil
}

func checkMtrace(q mtrace.Query, target udp.Target) error {
	const maxInterval = time.Hour // well within the range of the routers' timestamps
	router, f := target.Router, inet.FamilyOf(q.Channel.Group)
	unicast := inet.IsRoutableSource(router) || router.IsLinkLocalUnicast() && !router.Is4In6()
	switch {
	case router.IsValid() && (!unicast || inet.FamilyOf(router) != f):
		return fmt.Errorf("--router %v is not a router's %v address", router, f)
	case q.MaxHops == 0, q.Timeout <= 0:
		return errors.New("--max-hops and --timeout must be above zero")
	case q.Interval < 0, q.Interval > maxInterval:
		return errors.New("--interval must be from 0 to 1h")
	default:
		return nil
	}
}

func printMtrace(w io.Writer, r *mtrace.Result) error {
	if len(r.Hops) > 0 {
		if err := show.Print(w, mtrace.Header(), r.Hops); err != nil {
			return err
		}
		fmt.Fprintln(w)
	}
	for _, finding := range r.Findings {
		fmt.Fprintln(w, finding)
	}
	_, err := fmt.Fprintln(w, r.Summary)
	return err
}

func mtraceFault(r *mtrace.Result, strict bool) error {
	switch {
	case !r.Complete():
		return errors.New("the trace has reached neither the source nor the RP")
	case strict && len(r.Findings) > 0:
		return errors.New(r.Findings[0])
	default:
		return nil
	}
}
