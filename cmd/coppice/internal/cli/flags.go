package cli

import (
	"fmt"
	"maps"
	"net/netip"
	"slices"
	"strings"

	"github.com/spf13/cobra"

	"github.com/coppice-net/coppice/internal/manage/client"
	"github.com/coppice-net/coppice/internal/manage/transport"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/server"
)

func tlsFlags(command *cobra.Command, files *transport.TLSFiles, others string) {
	flags := command.Flags()
	flags.StringVar(&files.Cert, "tls-cert", "", "our certificate, as a PEM `file`")
	flags.StringVar(&files.Key, "tls-key", "", "its private key, as a PEM `file`")
	flags.StringVar(&files.CA, "tls-ca", "", "the PEM `file` of the authority that signed the "+others+" certificates")
}

// A choice is a flag with a few named values.
type choice[T any] struct {
	value   *T
	name    string
	choices map[string]T
}

func choiceFlag[T any](command *cobra.Command, value *T, flag, usage, preset string, choices map[string]T) {
	c := &choice[T]{value: value, name: preset, choices: choices}
	*value = choices[preset]
	command.Flags().Var(c, flag, usage)
	_ = command.RegisterFlagCompletionFunc(flag, cobra.FixedCompletions(c.names(), cobra.ShellCompDirectiveNoFileComp))
}

func (c *choice[T]) names() []string { return slices.Sorted(maps.Keys(c.choices)) }
func (c *choice[T]) String() string  { return c.name }
func (c *choice[T]) Type() string    { return strings.Join(c.names(), "|") }

func (c *choice[T]) Set(name string) error {
	value, ok := c.choices[strings.ToLower(name)]
	if !ok {
		return fmt.Errorf("expected %s", c.Type())
	}
	c.name = name
	*c.value = value
	return nil
}

// addrList is a flag of addresses, which may be repeated or have commas.
type addrList []netip.Addr

func addrsFlag(command *cobra.Command, value *[]netip.Addr, flag, usage string) {
	command.Flags().Var((*addrList)(value), flag, usage)
}

func (l *addrList) Type() string { return "addresses" }

func (l *addrList) String() string { return strings.Trim(fmt.Sprint(*l), "[]") }

func (l *addrList) Set(text string) error {
	for word := range strings.SplitSeq(text, ",") {
		addr, err := netip.ParseAddr(strings.TrimSpace(word))
		if err != nil {
			return fmt.Errorf("%q is not an IP address", word)
		}
		*l = append(*l, addr)
	}
	return nil
}

// A prefixValue is a flag that takes a prefix, or one address.
type prefixValue netip.Prefix

func prefixFlag(command *cobra.Command, value *netip.Prefix, flag, usage string) {
	command.Flags().Var((*prefixValue)(value), flag, usage)
}

func (p *prefixValue) Type() string { return "prefix" }

func (p *prefixValue) String() string {
	text, _ := netip.Prefix(*p).MarshalText() // which is empty if it is unset
	return string(text)
}

func (p *prefixValue) Set(text string) error {
	prefix := tree.PrefixOf(text)
	if !prefix.IsValid() {
		return fmt.Errorf("%q is neither an IP address nor a prefix", text)
	}
	*p = prefixValue(prefix)
	return nil
}

// accessFlags adds the flags for TLS, for logging in over TCP, and for the network instance.
func accessFlags(command *cobra.Command, o *client.Options) {
	command.Flags().BoolVar(&o.Insecure, "insecure", false, "use plaintext over TCP")
	command.Flags().StringVarP(&o.Username, "username", "u", "", "log in by this `name`, with the password in "+passwordVariable+" or on standard input")
	tlsFlags(command, &o.TLS, "daemons'")
	vrfFlag(command, &o.VRF)
	command.PreRunE = func(*cobra.Command, []string) (err error) {
		if o.Username != "" {
			o.Password, err = readPassword(command, "Password: ")
		}
		return err
	}
}

// asClient gives a command the flags to reach a daemon, and a client to run with.
func asClient(command *cobra.Command, run func(c *client.Client, args []string) error) *cobra.Command {
	var o client.Options
	flags := command.Flags()
	runDir := flags.String("run-dir", server.DefaultRunDir, "the `directory` of the daemon's Unix socket")
	flags.StringVarP(&o.Address, "address", "a", "", "the daemon's host:port or socket, in place of --run-dir")
	accessFlags(command, &o)
	command.RunE = func(_ *cobra.Command, args []string) error {
		if o.Address == "" {
			o.Address = "unix:" + transport.Socket(*runDir)
		}
		c, err := client.New(o)
		if err != nil {
			return err
		}
		defer c.Close()
		if command.Annotations[mayCreateVRF] == "" {
			if err := c.CheckVRF(command.Context()); err != nil {
				return err
			}
		}
		return run(c, args)
	}
	return command
}

func completePath(_ *cobra.Command, _ []string, typed string) ([]string, cobra.ShellCompDirective) {
	return client.Complete(typed), cobra.ShellCompDirectiveNoFileComp | cobra.ShellCompDirectiveNoSpace
}
