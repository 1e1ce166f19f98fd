package e2e

import (
	"bufio"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"syscall"
	"testing"

	"github.com/coppice-net/coppice/internal/lab"
	"github.com/coppice-net/coppice/internal/manage/client"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/internal/testkit"
)

var codeBlock = regexp.MustCompile("(?s)```(\\w*) ?([^\n]*)\n(.*?)```")

// nextPage, among the commands, puts the configuration back to that of a plain router.
const nextPage = "\f"

// examples writes out the files of the manual into a folder, and returns its commands and those of the help.
func examples(t *testing.T, dir string) (commands []string) {
	t.Helper()
	pages, _ := filepath.Glob(filepath.Join(testkit.Root(), "docs", "*.md"))
	for _, page := range append(pages, filepath.Join(testkit.Root(), "README.md")) {
		text, err := os.ReadFile(page)
		testkit.Must(t, err)
		for _, block := range codeBlock.FindAllStringSubmatch(string(text), -1) {
			language, file, body := block[1], block[2], block[3]
			switch {
			case language == "sh":
				commands = slices.AppendSeq(commands, strings.Lines(body))
			case language == "text": // a diagram
			case file == "":
				t.Errorf("%s has a block that is neither commands nor a named file:\n%s", page, body)
			default:
				write(t, filepath.Join(dir, file), body)
			}
		}
		commands = append(commands, nextPage)
	}
	for line := range strings.Lines(helpSection(t, "Available Commands:")) {
		name := strings.Fields(line)[0]
		if name == "help" || name == "completion" { // cobra's own
			continue
		}
		example := helpSection(t, "Examples:", name)
		commands = slices.AppendSeq(commands, strings.Lines(example))
	}
	return commands
}

// helpSection returns the paragraph under a heading in the help of a command.
func helpSection(t *testing.T, heading string, command ...string) string {
	t.Helper()
	help, err := exec.CommandContext(t.Context(), coppice(t), append(command, "--help")...).Output()
	testkit.Must(t, err)
	_, rest, found := strings.Cut(string(help), "\n"+heading+"\n")
	if !found {
		t.Fatalf("the help of coppice %v lacks %q", command, heading)
	}
	section, _, _ := strings.Cut(rest, "\n\n")
	return section
}

// A manualReader runs the manual's commands on a network.
type manualReader struct {
	*network

	dir string // with the manual's files
	// program runs coppice in that folder, with a password. A test that did so itself could not be parallel.
	program string
}

func newManualReader(t *testing.T) manualReader {
	t.Helper()
	n := startPlain(t, "routers: [r1]\nhosts: [src, tv]\nlinks: [{name: eth0, nodes: [src, r1]}, {name: eth1, nodes: [r1, tv]}]")
	dir := t.TempDir()
	// Another process writes it, since a file that this one has open while it forks cannot be run for a moment.
	const script = `printf '#!/bin/sh\ncd "%s" && COPPICE_PASSWORD="only for tests" exec "%s" "$@"\n' "$PWD" "$0" >coppice && chmod +x coppice`
	run(t, dir, "sh", "-c", script, coppice(t))
	n.Daemons["r1"].Binary = filepath.Join(dir, "coppice")
	return manualReader{network: n, dir: dir, program: n.Daemons["r1"].Binary}
}

func TestEveryExampleRuns(t *testing.T) {
	t.Parallel()
	n := newManualReader(t)
	commands := examples(t, n.dir)
	n.runExample([]string{"certificate", "router", "--host", "localhost"})
	for _, collector := range []string{"telegraf.conf", "gnmic.yaml"} { // neither is in Debian
		text, err := os.ReadFile(filepath.Join(n.dir, collector))
		n.must(err)
		paths := regexp.MustCompile(`"(/[a-z]+[-/][^"]*)"`).FindAllSubmatch(text, -1)
		for _, m := range paths {
			n.checkPath(string(m[1]))
		}
		if len(paths) == 0 {
			t.Error(collector, "has no paths")
		}
	}
	n.set("r1", "/", "@"+filepath.Join(n.dir, "router.yaml"))
	routing := n.config("r1")
	for _, line := range commands {
		if line == nextPage {
			n.must(n.Daemons["r1"].Client.Set(t.Context(), client.Edit{Replace: []client.Assignment{{Path: "/", Value: routing}}}))
			continue
		}
		line, _, _ = strings.Cut(line, " > ")
		split, err := exec.CommandContext(t.Context(), "sh", "-fc", `printf '%s\0' `+line).Output()
		n.must(err)
		switch words := strings.Split(strings.TrimSuffix(string(split), "\x00"), "\x00"); words[0] {
		case "coppice":
			n.runExample(words[1:])
		case "gnmic": // it is not in Debian, so only its paths are checked
			if at := slices.IndexFunc(words, func(w string) bool { return strings.HasSuffix(w, "-path") }); at >= 0 {
				n.checkPath(words[at+1])
			}
		case "make", "apt", "systemctl": // TestBundledLabs and TestServiceUnderSystemd do as these do
		default:
			t.Errorf("nothing runs %s", line)
		}
	}
}

func (n *network) checkPath(text string) {
	n.t.Helper()
	path, err := client.ParsePath(text)
	n.must(err)
	_, err = tree.Expand(path.GetElem())
	n.must(err)
}

// runWebExample needs no router to answer.
func (n manualReader) runWebExample(args []string) {
	if at := slices.Index(args, "--routers"); at >= 0 {
		args[at+1] = n.Daemons["r1"].Socket()
	}
	if at := slices.Index(args, "--users"); at >= 0 {
		args[at+1] = n.Daemons["r1"].Dir
	}
	p := n.process("%s", strings.Join(args, " "))
	p.Dir, p.Env = n.dir, append(os.Environ(), "COPPICE_PASSWORD=only for tests")
	n.launch("r1", p)
	p.says(n.t, "Serving")
	n.must(p.Process.Signal(syscall.SIGINT))
	n.must(p.Wait())
}

// runExample points a command at the test's own daemon.
func (n manualReader) runExample(args []string) {
	n.t.Helper()
	switch args[0] {
	case "run":
		n.restart("r1", sigterm, args[1:]...)
		return
	case "lab":
		if slices.Contains(lab.Bundled(), args[1]) {
			return // TestBundledLabs runs it
		}
	case "trace":
		args[1+slices.Index(args, "--routers")] = n.Daemons["r1"].Socket()
	case "mtrace":
		n.runMtraceExample(args[1:])
		return
	case "web":
		n.runWebExample(args)
		return
	case "certificate": // another page may have made it
		args = append(args, "--replace")
	case "records", "user":
		args = append(args, "--state-dir", n.Daemons["r1"].Dir)
	case "drain": // a lone router has nobody to hand over to, so it must be idle
		n.unset("r1", "IGMP/interfaces", "PIM/global")
		args = append(args, "--run-dir", n.Daemons["r1"].Dir)
	case "undrain", "get", "set", "commit", "show", "top", "watch":
		args = append(args, "--run-dir", n.Daemons["r1"].Dir)
	}
	if args[0] != "watch" {
		if out, err := n.command("r1", n.program, args...); err != nil {
			n.t.Errorf("coppice %v: %v\n%s", args, err, out)
		}
		return
	}
	n.set("r1", on("IGMP", "eth1", "static-membership-groups/static-groups[static-group=232.2.2.2]/config/source"), "10.0.1.2",
		on("IGMP", "eth1", "config/enabled"), "true")
	command := exec.CommandContext(n.t.Context(), n.program, args...)
	out, err := command.StdoutPipe()
	n.must(err)
	n.must(command.Start())
	line, _ := bufio.NewReader(out).ReadString('\n')
	n.must(command.Process.Signal(syscall.SIGINT))
	err = command.Wait()
	if err != nil || !strings.Contains(line, strings.Split(args[len(args)-3], "[")[0]) {
		n.t.Errorf("coppice %v: %v, after %q", args, err, line)
	}
}
