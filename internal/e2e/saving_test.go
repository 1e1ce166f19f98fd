package e2e

import (
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/coppice-net/coppice/internal/manage/client"
)

const description = "/interfaces/interface[name=tv]/config/description"

func TestKilledDuringSetsItHasTheOldOrTheNew(t *testing.T) {
	t.Parallel()
	n, random := startPlain(t, single), rand.New(rand.NewPCG(1, 2))
	d, answered := n.Daemons["r1"], 0
	name := func(version int) string { return fmt.Sprint("v", version) }
	n.set("r1", hostname, name(0), description, name(0))
	for range 12 {
		process := d.Process
		time.AfterFunc(time.Duration(random.IntN(60_000))*time.Microsecond, func() { _ = process.Kill() })
		for n.trySet("r1", hostname, name(answered+1), description, name(answered+1)) == nil {
			answered++
		}
		n.restart("r1", syscall.SIGKILL)
		if n.get("r1", hostname) == name(answered+1) {
			answered++
		}
		if got := n.get("r1", hostname) + n.get("r1", description); got != name(answered)+name(answered) || !strings.Contains(n.ip("r1", "link show dev tv"), "alias "+name(answered)+"\n") {
			t.Fatalf("after %d Sets it has %s", answered, got)
		}
	}
	if drafts, _ := filepath.Glob(filepath.Join(d.Dir, ".config*")); len(drafts) > 0 {
		t.Error("it left", drafts)
	}
}

func TestFullDiskFailsTheSetAndNothingElse(t *testing.T) {
	t.Parallel()
	disk := tinyDisk(t)
	n := start(t, single, "--state-dir", disk)
	n.set("r1", description, "before")
	before := n.config("r1")
	free := fillDisk(t, disk)
	err := n.trySet("r1", description, "after")
	if err == nil || !strings.Contains(err.Error(), "no space left") {
		t.Error("the Set gave", err)
	}
	if n.config("r1") != before || !strings.Contains(n.ip("r1", "link show dev tv"), "alias before") {
		t.Error("something has changed")
	}
	n.restart("r1", syscall.SIGKILL, "--state-dir", disk)
	if n.config("r1") != before {
		t.Error("the saved configuration has changed")
	}
	free()
	n.set("r1", description, "after")
}

func TestUnconfirmedCommitIsRolledBackAcrossACrash(t *testing.T) {
	t.Parallel()
	n := start(t, single)
	d := n.Daemons["r1"]
	try := func(text string, length time.Duration) {
		t.Helper()
		n.must(d.Client.Set(t.Context(), client.Edit{Update: []client.Assignment{{Path: description, Value: text}}, RollbackAfter: length, CommitID: text}))
	}
	try("kept", time.Hour)
	n.restart("r1", syscall.SIGKILL)
	err := n.trySet("r1", hostname, "other")
	if err == nil || !strings.Contains(err.Error(), `the commit "kept" awaits confirmation`) {
		t.Error("a Set during the trial gave", err)
	}
	n.must(d.Client.Confirm(t.Context(), "kept"))
	for _, length := range []time.Duration{200 * time.Millisecond, 4 * time.Second} {
		try("doomed", length)
		n.restart("r1", syscall.SIGKILL)
		n.awaitValue("r1", description, "kept")
		link := n.ip("r1", "link show dev tv")
		if !strings.Contains(link, "alias kept") {
			t.Error("the kernel has", link)
		}
	}
	n.awaitLog("r1", "rolled back, since no confirmation came")
}
