package lab

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/internal/shared/journal"
)

const (
	keptName    = "lab.json"
	keptVersion = 1
	// netnsDir is where `ip netns` looks for names.
	netnsDir = "/run/netns"
)

// kept is what [TearDown] needs to know.
type kept struct {
	Version    int            `json:"version"`
	Namespaces []string       `json:"namespaces"`
	Daemons    map[string]int `json:"daemons"` // process IDs, by router
}

// CanKeep says why a lab could not outlive this process, if so.
func (t *Topology) CanKeep() error {
	if len(t.Variants) > 0 || slices.ContainsFunc(t.Links, (*Link).isCarried) {
		return errors.New("a lab with variants, delays or losses cannot be kept")
	}
	return nil
}

// Keep leaves the lab running in place of [Lab.Close], and says how to use it.
func (l *Lab) Keep(w io.Writer) error {
	record := kept{Version: keptVersion, Daemons: map[string]int{}}
	name := func(node string) string { return filepath.Base(l.Dir) + "-" + node }
	errs := []error{os.MkdirAll(netnsDir, 0o755), l.Bridges.name(name("0"))}
	record.Namespaces = append(record.Namespaces, name("0"))
	fmt.Fprintln(w, "\nThe lab is still up. As root:")
	for _, node := range l.nodes() {
		errs = append(errs, l.Nodes[node].name(name(node)))
		record.Namespaces = append(record.Namespaces, name(node))
		fmt.Fprintf(w, "\n%s\n  ip netns exec %s ip -brief address\n", node, name(node))
		if d := l.Daemons[node]; d != nil && d.Process != nil {
			record.Daemons[node] = d.Process.Pid
			fmt.Fprintf(w, "  %s show interfaces --address %s\n", d.Binary, d.Socket())
			fmt.Fprintf(w, "  gnmic --address unix://%s --insecure get --path /network-instances\n", d.Socket())
		}
	}
	fmt.Fprintf(w, "\nTo remove it\n  %s lab --down %s\n", l.Daemons[l.Managed()[0]].Binary, l.Dir)
	text, err := json.Marshal(record)
	err = errors.Join(append(errs, err, os.WriteFile(filepath.Join(l.Dir, keptName), text, 0o600))...)
	if err != nil {
		return errors.Join(err, record.removeNames(), l.Close())
	}
	return nil
}

// name makes the namespace persistent, and visible to `ip netns`.
func (n *Namespace) name(name string) error {
	file := filepath.Join(netnsDir, name)
	if err := os.WriteFile(file, nil, 0o400); err != nil {
		return err
	}
	return unix.Mount(fmt.Sprint("/proc/self/fd/", int(n.handle)), file, "", unix.MS_BIND, "")
}

func (k kept) removeNames() error {
	var errs []error
	for _, name := range k.Namespaces {
		file := filepath.Join(netnsDir, filepath.Base(name))
		_ = unix.Unmount(file, unix.MNT_DETACH) // if that was needed and failed, so does Remove
		if err := os.Remove(file); !errors.Is(err, fs.ErrNotExist) {
			errs = append(errs, err)
		}
	}
	return errors.Join(errs...)
}

// TearDown removes a lab that was kept.
func TearDown(dir string) error {
	dir, err := filepath.Abs(dir)
	if err != nil {
		return err
	}
	var record kept
	text, err := os.ReadFile(filepath.Join(dir, keptName))
	if err == nil {
		err = journal.Decode(text, keptVersion, &record)
	}
	if err != nil {
		return fmt.Errorf("%s is not a kept lab: %w", dir, err)
	}
	for router, pid := range record.Daemons {
		// The process ID may have been reused by now.
		ours := func() bool {
			command, _ := os.ReadFile(fmt.Sprintf("/proc/%d/cmdline", pid))
			return slices.Contains(strings.Split(string(command), "\x00"), filepath.Join(dir, router))
		}
		if ours() {
			if err := syscall.Kill(pid, syscall.SIGTERM); err != nil {
				return fmt.Errorf("stop %s: %w", router, err)
			}
		}
		for deadline := time.Now().Add(daemonTimeout); ours() && time.Now().Before(deadline); {
			time.Sleep(10 * time.Millisecond)
		}
	}
	return errors.Join(record.removeNames(), os.RemoveAll(dir))
}
