package cli

import (
	"errors"
	"slices"

	"github.com/spf13/cobra"

	"github.com/coppice-net/coppice/protocols/forwarding"
)

// probeFlags are the settings of a monitored channel that say how to measure it.
type probeFlags struct{ forwarding.Probe }

func (p *probeFlags) register(command *cobra.Command) {
	kinds := map[string]forwarding.StreamKind{"auto": forwarding.UnknownKind}
	for kind := forwarding.OtherKind; kind <= forwarding.TestStream; kind++ {
		kinds[kind.String()] = kind
	}
	choiceFlag(command, &p.Kind, "kind", "what the payloads are", "auto", kinds)
	flags := command.Flags()
	flags.Uint32Var(&p.ClockRate, "clock-rate", 0, "the rate of RTP's timestamps in `hertz`, if it is not to be found out")
	flags.Uint16Var(&p.Sequence.Offset, "sequence-offset", 0, "with --kind sequence, the `octets` before the number")
	flags.Uint8Var(&p.Sequence.Length, "sequence-length", 4, "the `octets` of the number")
	flags.Uint16Var(&p.Count.Offset, "count-offset", 0, "the `octets` before a count of messages, if the number counts those")
	flags.Uint8Var(&p.Count.Length, "count-length", 2, "the `octets` of the count")
	flags.BoolVar(&p.Sequence.LittleEndian, "little-endian", false, "the number and the count have their lowest octets first")
	command.Args = cobra.MatchAll(command.Args, func(*cobra.Command, []string) error {
		placed := slices.ContainsFunc([]string{"sequence-offset", "sequence-length", "count-offset", "count-length", "little-endian"}, flags.Changed)
		switch {
		case placed && p.Kind != forwarding.Sequence:
			return errors.New("the place of a number needs --kind sequence")
		case p.Sequence.Length < 1 || p.Sequence.Length > 8 || p.Count.Length < 1 || p.Count.Length > 2:
			return errors.New("a number has 1 to 8 octets, and a count 1 or 2")
		case !flags.Changed("count-offset"):
			p.Count.Length = 0
		}
		p.Count.LittleEndian = p.Sequence.LittleEndian
		return nil
	})
}
