package cli

import (
	"bytes"
	"io"
	"reflect"
	"slices"
	"strings"
	"testing"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/coppice-net/coppice/cmd/coppice/internal/trace"
	"github.com/coppice-net/coppice/internal/lab"
	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/internal/manage/show"
	"github.com/coppice-net/coppice/internal/manage/why"
	"github.com/coppice-net/coppice/internal/mtrace"
	"github.com/coppice-net/coppice/internal/released"
	"github.com/coppice-net/coppice/internal/testkit"
)

// allCommands includes the commands and flags that cobra adds when it runs.
func allCommands() []*cobra.Command {
	root := Command()
	root.InitDefaultHelpCmd()
	root.InitDefaultCompletionCmd()
	root.InitDefaultVersionFlag()
	all := []*cobra.Command{root}
	for next := 0; next < len(all); next++ {
		all = append(all, all[next].Commands()...)
	}
	return all
}

func TestReleasedCommands(t *testing.T) {
	today := released.List{}
	for _, command := range allCommands() {
		name := command.CommandPath()
		today.Add(name)
		for _, alias := range command.Aliases {
			today.Add(name, "alias "+alias)
		}
		add := func(f *pflag.Flag) { today.Add(name+" --"+f.Name, flagFacts(f)...) }
		command.LocalFlags().VisitAll(add)
		command.InheritedFlags().VisitAll(add)
	}
	released.Check(t, "commands.txt", today)
}

func flagFacts(f *pflag.Flag) (facts []string) {
	if choices := strings.Split(f.Value.Type(), "|"); len(choices) > 1 {
		for _, choice := range choices {
			facts = append(facts, "choice "+choice)
		}
	} else {
		facts = append(facts, "type "+f.Value.Type())
	}
	facts = append(facts, `default "`+f.DefValue+`"`)
	if f.Shorthand != "" {
		facts = append(facts, "shorthand -"+f.Shorthand)
	}
	if f.Annotations[cobra.BashCompOneRequiredFlag] == nil {
		facts = append(facts, "optional")
	}
	return facts
}

// resultOf returns the type that a function returns.
func resultOf[F any](F) reflect.Type { return reflect.TypeFor[F]().Out(0) }

// The JSON of get is in the list of YANG nodes, and package client checks that of watch.
// The upgrade tests of internal/e2e compare what the tables really print.
func TestReleasedJSON(t *testing.T) {
	today := released.List{}
	for command, output := range map[string]reflect.Type{
		"lab":                   reflect.TypeFor[[]*lab.Result](),
		"listen":                resultOf((*traffic.Meter).Readings),
		"mtrace":                reflect.TypeFor[mtrace.Result](),
		"show mtrace":           resultOf(show.Responders),
		"show accounts":         resultOf(show.Accounts),
		"show dataplane-faults": resultOf(show.DataplaneFaults),
		"show boundaries":       resultOf(show.Boundaries),
		"show fast-path":        resultOf(show.Placements),
		"show xdp":              resultOf(show.FastPathLinks),
		"show bfd":              resultOf(show.Sessions),
		"show duties":           resultOf(show.Duties),
		"show tracks":           resultOf(show.Tracks),
		"show faults":           resultOf(show.Faults),
		"show forwarders":       resultOf(show.Forwarders),
		"show groups":           resultOf(show.Groups),
		"show interfaces":       resultOf(show.Interfaces),
		"show lag":              resultOf(show.Members),
		"show lhrs":             resultOf(show.LHRs),
		"show msdp":             resultOf(show.MSDPPeers),
		"show sa-cache":         resultOf(show.ActiveSources),
		"show neighbors":        resultOf(show.Neighbors),
		"show portal":           resultOf(show.Portals),
		"show requests":         resultOf(show.Requests),
		"show reservations":     resultOf(show.Reservations),
		"show rpf-routes":       resultOf(show.RPFRoutes),
		"show routes":           resultOf(show.Routes),
		"show auto-rp":          resultOf(show.AutoRPs),
		"show rps":              resultOf(show.RPs),
		"show translations":     resultOf(show.Translations),
		"show streams":          resultOf(show.Streams),
		"show why":              resultOf(why.Explain),
		"show health":           resultOf(show.Healths),
		"show alarms":           resultOf(show.Alarms),
		"show events":           resultOf(show.Events),
		"station":               reflect.TypeFor[notice](),
		"top":                   resultOf((*show.Top).Next),
		"trace":                 reflect.TypeFor[trace.Tree](),
	} {
		today.AddType("coppice "+command, output)
	}
	testkit.Must(t, today.AddJSON("coppice send", sendOnLoopback(t)))

	for _, command := range allCommands() {
		name := command.CommandPath()
		if printsJSON(command) && today[name] == nil && name != "coppice watch" {
			t.Errorf("%s prints JSON: add its type to this test", name)
		}
	}
	released.Check(t, "json.txt", today)
}

func printsJSON(command *cobra.Command) bool {
	format := command.Flag("format")
	return command.Flag("json") != nil || format != nil && slices.Contains(flagFacts(format), "choice json")
}

// sendOnLoopback returns what send prints, whose type has no name.
func sendOnLoopback(t *testing.T) []byte {
	t.Helper()
	var out bytes.Buffer
	root := Command()
	root.SetOut(&out)
	root.SetErr(io.Discard)
	root.SetArgs(strings.Fields("send 232.1.1.1 --interface lo --source 127.0.0.1 --ttl 1 --count 1 --json"))
	testkit.Must(t, root.ExecuteContext(t.Context()))
	return out.Bytes()
}
