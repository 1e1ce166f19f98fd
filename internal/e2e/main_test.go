package e2e

import (
	"context"
	"fmt"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"runtime/debug"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/internal/testkit"
)

// buildDir holds the programs that the tests build.
var buildDir string

func TestMain(m *testing.M) {
	if job := os.Getenv(sprayJob); job != "" {
		if err := sprayHere(job); err != nil {
			log.Fatal(err)
		}
		return
	}
	var err error
	buildDir, err = os.MkdirTemp("", "coppice-test")
	if err == nil {
		err = os.Chmod(buildDir, 0o755) // one test runs the daemon as nobody
	}
	if err != nil {
		log.Fatal(err)
	}
	defer os.RemoveAll(buildDir)
	_ = os.Setenv("GORACE", "atexit_sleep_ms=0") // or else each daemon and command takes a second to end
	if os.Getenv(guestBinary) == "" {
		go stayAhead()
	}
	m.Run()
}

// favour is the nice value of what must keep time. A stronger one starves the daemons.
const favour = -10

// stayAhead favours this process, but not its children. It carries the frames of links with
// a delay, and would add to that delay whenever it had to queue behind dozens of daemons.
func stayAhead() {
	for tick := time.Tick(time.Second); ; <-tick {
		for _, id := range threads() { // a new one starts like a child
			_ = unix.SchedSetAttr(id, &unix.SchedAttr{Nice: favour, Flags: unix.SCHED_FLAG_RESET_ON_FORK}, 0) // it takes root
		}
	}
}

func threads() (ids []int) {
	tasks, _ := os.ReadDir("/proc/self/task")
	for _, task := range tasks {
		id, _ := strconv.Atoi(task.Name())
		ids = append(ids, id)
	}
	return ids
}

var builds sync.Map // a program's name to a func() error

// build runs a go command that makes a program, once.
func build(tb testing.TB, name string, args ...string) string {
	tb.Helper()
	file := filepath.Join(buildDir, name)
	once, _ := builds.LoadOrStore(name, sync.OnceValue(func() error {
		command := exec.CommandContext(context.Background(), "go", slices.Insert(args, 1, "-o", file)...)
		command.Dir = testkit.Root()
		if !slices.Contains(args, "-race") {
			command.Env = append(os.Environ(), "CGO_ENABLED=0")
		}
		if out, err := command.CombinedOutput(); err != nil {
			return fmt.Errorf("%w: %s", err, out)
		}
		return nil
	}))
	run, _ := once.(func() error)
	testkit.Must(tb, run())
	return file
}

// watchedCoppice returns the program, built with the race detector if the tests are. The
// families share their goroutines and locks, so a test of both is spared that cost in one.
func watchedCoppice(tb testing.TB) string {
	tb.Helper()
	if info, _ := debug.ReadBuildInfo(); slices.Contains(info.Settings, debug.BuildSetting{Key: "-race", Value: "true"}) && !strings.HasSuffix(tb.Name(), "/IPv6") {
		return build(tb, "coppice-race", "build", "-race", "./cmd/coppice")
	}
	return coppice(tb)
}

func coppice(tb testing.TB) string {
	tb.Helper()
	if prebuilt := os.Getenv(guestBinary); prebuilt != "" {
		return prebuilt
	}
	return build(tb, "coppice", "build", "./cmd/coppice")
}

func needRoot(tb testing.TB) {
	tb.Helper()
	if os.Geteuid() != 0 {
		testkit.Lacking(tb, "root")
	}
	testkit.Need(tb, "ip")
}
