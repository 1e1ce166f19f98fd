package running_test

import (
	"crypto/sha256"
	"errors"
	"fmt"
	"log/slog"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/openconfig/gnmi/proto/gnmi"
	"github.com/openconfig/gnmi/proto/gnmi_ext"

	"github.com/coppice-net/coppice/internal/linux/rtnl"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/internal/shared/fault"
	"github.com/coppice-net/coppice/internal/shared/logging"
	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/server/internal/config"
	"github.com/coppice-net/coppice/server/internal/running"
	"github.com/coppice-net/coppice/server/internal/state"
)

// A machine has a state directory, a configuration file, and the test as its kernel.
type machine struct {
	*running.Config

	t         *testing.T
	dir, file string
	faults    map[fault.Key]string
	inForce   config.Settings
	refuses   func(name string, s config.Settings) error
}

func newMachine(t *testing.T) *machine {
	t.Helper()
	m := &machine{t: t, dir: t.TempDir(), file: filepath.Join(t.TempDir(), "router.yaml")}
	m.refuses = func(name string, s config.Settings) error {
		if s.Links[name].MTU > 9000 {
			return errors.New("the MTU is too large")
		}
		return nil
	}
	return m
}

func (m *machine) configure(s config.Settings, commit func() error) error {
	for _, name := range []string{"a", "b"} {
		if err := m.refuses(name, s); err != nil {
			return &rtnl.LinkError{Name: name, Err: err}
		}
	}
	if err := commit(); err != nil {
		return err
	}
	m.inForce = s
	return nil
}

func (m *machine) tryStart() error {
	log := logging.New(slog.DiscardHandler)
	board := fault.NewBoard(log)
	m.faults = map[fault.Key]string{}
	board.Publish(func(key fault.Key, f *fault.Fault) {
		delete(m.faults, key)
		if f != nil {
			m.faults[key] = f.Cause
		}
	})
	m.inForce = config.Settings{}
	m.Config = running.New(running.Options{StateDir: m.dir, Store: state.New(noCounters{}, time.Now(), "test"), Log: log, Faults: board, Configure: m.configure})
	m.t.Cleanup(m.Close)
	first, err := running.Read(m.file, m.dir)
	if err != nil {
		return err
	}
	return m.Start(first)
}

func (m *machine) start() {
	m.t.Helper()
	testkit.Must(m.t, m.tryStart())
}

func (m *machine) write(name, text string) {
	m.t.Helper()
	testkit.Must(m.t, os.WriteFile(name, []byte(text), 0o600))
}

// described is a configuration that can be told from others by one word.
func described(word string) string {
	return fmt.Sprintf(`{"interfaces": {"interface": [{"config": {"name": "a", "description": %q}}]}}`, word)
}

func atRoot(text string) []*gnmi.Update {
	return []*gnmi.Update{{Val: &gnmi.TypedValue{Value: &gnmi.TypedValue_JsonVal{JsonVal: []byte(text)}}}}
}

func (m *machine) set(text string) {
	m.t.Helper()
	testkit.Must(m.t, m.Set(&gnmi.SetRequest{Update: atRoot(text)}, nil))
}

func (m *machine) wantInForce(word string) {
	m.t.Helper()
	if got := m.inForce.Links["a"].Alias; got != word {
		m.t.Fatalf("%q is in force, not %q", got, word)
	}
}

// wantFault wants one fault with some text in its cause, or none for an empty text.
func (m *machine) wantFault(step fault.Step, text string) {
	m.t.Helper()
	for key, cause := range m.faults {
		if len(m.faults) == 1 && key.Step == step && text != "" && strings.Contains(cause, text) {
			return
		}
	}
	if text != "" || len(m.faults) > 0 {
		m.t.Fatalf("the faults are %v, want %q", m.faults, text)
	}
}

func (m *machine) wantNoFault() {
	m.t.Helper()
	m.wantFault(0, "")
}

// wantCopies reads the copies as a user would load them.
func (m *machine) wantCopies(words ...string) {
	m.t.Helper()
	names, _ := filepath.Glob(m.dir + "/replaced-*.json")
	var got []string
	for _, name := range names {
		file, err := config.ReadFile(name)
		testkit.Must(m.t, err)
		got = append(got, file.Tree.Find(tree.At("interfaces/interface/config/description", "a")...).Values[0])
	}
	slices.Sort(got)
	if !slices.Equal(got, words) {
		m.t.Fatalf("the copies are %v, want %v", got, words)
	}
}

// eachLoad runs a test for both ways of loading the file, after a Set has changed what it gave.
func eachLoad(t *testing.T, test func(m *machine, load func())) {
	t.Helper()
	for name, load := range map[string]func(*machine){"start": (*machine).start, "SIGHUP": func(m *machine) { _ = m.LoadFile(m.file) }} {
		t.Run(name, func(t *testing.T) {
			m := newMachine(t)
			m.write(m.file, described("file"))
			m.start()
			m.set(described("set"))
			test(m, func() { load(m) })
		})
	}
}

var badFiles = map[string]string{
	"":                    "the file is empty",
	" \n\n":               "the file is empty",
	"\ufeff":              "the file is empty",
	"\x00\x00\x00\x00":    "neither UTF-8 nor UTF-16",
	"\nsytem: {}":         `router.yaml:2: "sytem" is not in`,
	`{"interfaces": {"in`: "bad JSON",
	"interfaces: {interface: [{config: {name: a, mtu: 9001}}]}": "router.yaml: /interfaces/interface[name=a]: the MTU is too large",
}

func TestBadFileCostsNothing(t *testing.T) {
	eachLoad(t, func(m *machine, load func()) {
		for text, cause := range badFiles {
			m.write(m.file, text)
			load()
			m.wantInForce("set")
			m.wantFault(fault.ConfigurationFile, cause)
		}
		testkit.Must(m.t, os.Remove(m.file))
		load()
		m.wantInForce("set")
		m.wantFault(fault.ConfigurationFile, "no such file")
		m.wantCopies()

		m.write(m.file, described("file"))
		load()
		m.wantNoFault()
	})
}

func TestBadFileWithNothingSavedFailsTheStart(t *testing.T) {
	m := newMachine(t)
	for text, cause := range badFiles {
		m.write(m.file, text)
		err := m.tryStart()
		if err == nil || !strings.Contains(err.Error(), cause) {
			t.Errorf("%q gives %v", text, err)
		}
	}
}

func TestFileWithNoNewSettingsChangesNothingUntilItIsReloaded(t *testing.T) {
	m := newMachine(t)
	m.write(m.file, described("file"))
	m.start()
	m.set(described("set"))
	for _, text := range []string{
		"# a comment\n" + described("file"),
		"system: {}\nopenconfig-interfaces:interfaces:\n  interface: [{name: a, config: {description: file}}]",
		"# only a comment\n",
		"# a comment\n---\n",
		described("file"),
	} {
		m.write(m.file, text)
		m.start()
		m.wantInForce("set")
		m.wantNoFault()
	}
	m.wantCopies()

	testkit.Must(t, m.LoadFile(m.file))
	m.wantInForce("file")
	m.wantCopies("set")
}

func TestFileOfCommentsStartsANewRouter(t *testing.T) {
	m := newMachine(t)
	m.write(m.file, "# only a comment\n")
	m.start()
	m.set(described("set"))

	// The first release would take the file for a change, after a downgrade, if this differed.
	saved, err := config.Load(m.dir)
	testkit.Must(t, err)
	if saved.File.Text != fmt.Sprintf("%x", sha256.Sum256([]byte("# only a comment\n"))) {
		t.Error("the fingerprint is", saved.File)
	}
	m.write(m.file, "{}")
	m.start()
	m.wantInForce("")
	m.wantCopies("set")
}

func TestWhatAFileReplacesIsKept(t *testing.T) {
	eachLoad(t, func(m *machine, load func()) {
		m.write(m.file, "{}")
		load()
		m.wantInForce("")
		m.wantCopies("set")
		for word := range strings.SplitSeq("abcdefghijkl", "") {
			m.write(m.file, described(word))
			load()
			m.wantInForce(word)
		}
		m.wantCopies(strings.Split("bcdefghijk", "")...)
	})
}

func TestWhatASetOfTheRootReplacesIsKept(t *testing.T) {
	m := newMachine(t)
	m.write(m.file, described("file"))
	m.start()
	testkit.Must(t, m.Set(&gnmi.SetRequest{Replace: atRoot(described("whole"))}, nil))
	testkit.Must(t, m.Set(&gnmi.SetRequest{Replace: atRoot(described("whole"))}, nil))
	testkit.Must(t, m.Set(&gnmi.SetRequest{Delete: []*gnmi.Path{{}}}, nil))
	m.wantCopies("file", "whole")
}

func TestFileKeepsBothSidesOfAPendingCommit(t *testing.T) {
	m := newMachine(t)
	m.write(m.file, described("confirmed"))
	m.start()
	testkit.Must(t, m.Set(&gnmi.SetRequest{Update: atRoot(described("trial"))}, &gnmi_ext.Commit{Id: "x"}))
	m.write(m.file, described("new"))
	m.start()
	m.wantCopies("confirmed", "trial")
}

func TestFirstReleasesDigestOfTheTextIsHonoured(t *testing.T) {
	m := newMachine(t)
	m.write(m.file, "{}")
	const sha256OfBraces = "44136fa355b3678a1146ad16f7e8649e94fb4fc21fe77e8310c060f61caaff8a"
	m.write(config.SavedPath(m.dir), fmt.Sprintf(`{"version": 1, "file-sha256": %q, "config": %s}`, sha256OfBraces, described("set")))
	m.start()
	m.wantInForce("set")
	m.write(m.file, "{} # a comment")
	m.start()
	m.wantInForce("set")
}

func TestFileTakesThePlaceOfADamagedSavedConfiguration(t *testing.T) {
	m := newMachine(t)
	for n, text := range []string{`{"version": 1, "conf`, "", `{"version": 2}`, `{"version": 1, "config": {"interfaces": {"interface": [{"name": "a/b"}]}}}`} {
		m.write(config.SavedPath(m.dir), text)
		for _, useless := range []string{"# only a comment", "sytem: {}", "interfaces: {interface: [{config: {name: a, mtu: 9001}}]}"} {
			m.write(m.file, useless)
			err := m.tryStart()
			if err == nil || !strings.Contains(err.Error(), "is left as it is") {
				t.Fatalf("%q gives %v", useless, err)
			}
		}

		m.write(m.file, described("file"))
		m.start()
		m.wantInForce("file")
		m.wantFault(fault.ConfigurationFile, "unreadable")
		kept, err := os.ReadFile(fmt.Sprintf("%s/damaged-%d.json", m.dir, n+1))
		if err != nil || string(kept) != text {
			t.Errorf("it kept %q, %v", kept, err)
		}
		m.set(described("set"))
		m.wantNoFault()
	}
}

func TestChangedFileRunsUntilItCanBeSaved(t *testing.T) {
	m := newMachine(t)
	m.write(m.file, described("old"))
	m.start()
	m.write(m.file, described("new"))
	away := m.dir + ".away"
	m.refuses = func(string, config.Settings) error {
		_ = os.Rename(m.dir, away) // after it has been read, and only the first time
		return nil
	}
	m.start()
	m.refuses = func(string, config.Settings) error { return nil }
	m.Retry()
	m.wantInForce("new")
	m.wantFault(fault.SaveConfiguration, "no such file")
	if m.Set(&gnmi.SetRequest{Update: atRoot(described("unsaved"))}, nil) == nil {
		t.Error("a Set was answered and not saved")
	}

	testkit.Must(t, os.Rename(away, m.dir))
	m.Retry()
	m.wantNoFault()
	m.wantCopies("old")
	m.write(m.file, "# the saved configuration alone")
	m.start()
	m.wantInForce("new")
}

const twoLinks = `
interfaces:
  interface:
    - config: {name: a, mtu: 9000, description: file}
      subinterfaces: {subinterface: [{index: 0, ipv4: {addresses: {address: [
        {config: {ip: 192.0.2.1, prefix-length: 24}}, {config: {ip: 192.0.2.2, prefix-length: 24}}]}}}]}
    - config: {name: b, mtu: 9000}
network-instances: {network-instance: [{name: DEFAULT, protocols: {protocol: [{identifier: PIM, name: DEFAULT, pim: {interfaces: {interface: [
  {config: {interface-id: a, enabled: true}}, {config: {interface-id: b, enabled: true}}]}}}]}}]}
`

func TestStartLeavesOutOnlyWhatTheKernelRefuses(t *testing.T) {
	m := newMachine(t)
	m.write(m.file, twoLinks)
	m.start()
	address, attach, mtu := errors.New("no such address"), errors.New("cannot attach"), errors.New("no such MTU")
	m.refuses = func(name string, s config.Settings) error {
		switch link := s.Links[name]; {
		case name == "b" && s.Interfaces()[name]:
			return attach
		case name == "a" && address != nil && slices.Contains(link.Addrs, netip.MustParsePrefix("192.0.2.2/24")):
			return address
		case name == "a" && link.MTU != 0:
			return mtu
		}
		return nil
	}
	want := func(summary string) {
		t.Helper()
		a := m.inForce.Links["a"]
		if got := fmt.Sprint(a.MTU, a.Addrs, m.inForce.Interfaces()); got != summary {
			t.Fatalf("got %s, want %s", got, summary)
		}
	}
	m.start()
	want("0 [192.0.2.1/24] map[a:true]")
	m.wantFault(fault.ConfigurationFile, "config/mtu (/interfaces/interface[name=a]: no such MTU)")

	m.set(described("set"))
	m.wantInForce("set")
	if m.Set(&gnmi.SetRequest{Update: atRoot(`{"interfaces": {"interface": [{"config": {"name": "a", "mtu": 8000}}]}}`)}, nil) == nil {
		t.Error("a Set of a refused value was accepted")
	}
	address = nil
	m.Retry()
	want("0 [192.0.2.1/24 192.0.2.2/24] map[a:true]")
	attach, mtu = nil, nil
	m.Retry()
	want("9000 [192.0.2.1/24 192.0.2.2/24] map[a:true b:true]")
	m.wantNoFault()
}

func TestStartLeavesOutAnAggregateThatCannotBeMade(t *testing.T) {
	m := newMachine(t)
	m.write(m.file, `
interfaces:
  interface:
    - config: {name: a, description: file}
      ethernet: {config: {aggregate-id: b}}
    - config: {name: b, type: ieee8023adLag}
      aggregation: {config: {lag-type: LACP}}
`)
	m.start()
	m.refuses = func(name string, s config.Settings) error {
		if _, isAggregate := s.Aggregates[name]; isAggregate {
			return errors.New("the name is taken")
		}
		return nil
	}
	m.start()
	m.wantInForce("file")
	m.wantFault(fault.ConfigurationFile, "left out the whole interface (/interfaces/interface[name=b]: the name is taken)")
}

type noCounters struct{ state.Dataplane }

func (noCounters) Instance(string) state.InstanceDataplane { return nil }
