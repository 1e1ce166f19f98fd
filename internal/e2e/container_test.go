package e2e

import (
	"context"
	"io/fs"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/internal/testkit"
)

// A container is a node with systemd as its process 1. It sees this machine's files under
// a layer in memory, and has none of its services.
type container struct {
	n      *network
	node   string
	disk   string // holds the layer, which outlasts a reboot
	cgroup string
	init   *exec.Cmd
}

// bootScript runs in new namespaces, with the disk and the directory to share as its arguments.
const bootScript = `
mount --make-rprivate /
cd "$1"
[ -d upper ] || first=yes
mkdir -p upper work root
mount -t overlay -o lowerdir=/,upperdir=upper,workdir=work overlay root
cd root
if [ "$first" ]; then
	rm -rf etc/systemd/system/* lib/systemd/system/*.wants lib/systemd/system-generators usr/sbin/policy-rc.d etc/fstab var/log/journal
	mkdir -p etc/systemd/system/sysinit.target.wants packages
	ln -s /lib/systemd/system/systemd-journald.service etc/systemd/system/sysinit.target.wants/
	ln -s /dev/null etc/systemd/system/systemd-journald-audit.socket
	ln -s /dev/null etc/systemd/system/systemd-tmpfiles-setup.service
	ln -s /dev/null etc/systemd/system/systemd-remount-fs.service
fi
mount --bind -o ro "$2" packages

# systemd tunes the kernel wherever it may write.
mount -t proc proc proc
mount --bind -o ro proc/sys proc/sys
mount -t sysfs -o ro sysfs sys
mount -t cgroup2 cgroup2 sys/fs/cgroup
[ "$(grep -cx 0 sys/fs/cgroup/cgroup.procs)" = 0 ] # no process from outside is in this cgroup
mount -t tmpfs -o mode=755 dev dev
cp -a /dev/null /dev/zero /dev/full /dev/random /dev/urandom dev/
mount -t tmpfs -o mode=755 run run
mount -t tmpfs tmp tmp

pivot_root . mnt
umount --lazy /mnt
exec env -i container=test setpriv --bounding-set -sys_time,-sys_module,-sys_boot,-sys_rawio,-syslog \
	/lib/systemd/systemd --unit=multi-user.target
`

// newContainer boots one on a node that has no daemon. It sees buildDir as /packages.
func (n *network) newContainer(node string) *container {
	n.t.Helper()
	for _, program := range []string{"systemctl", "dpkg", "unshare", "nsenter", "setpriv"} {
		testkit.Need(n.t, program)
	}
	c := &container{n: n, node: node, disk: n.t.TempDir()}
	n.must(unix.Mount("tmpfs", c.disk, "tmpfs", 0, ""))
	n.t.Cleanup(func() { _ = unix.Unmount(c.disk, unix.MNT_DETACH) })
	n.t.Cleanup(func() {
		if n.t.Failed() && c.init != nil {
			journal, _ := c.try("journalctl --no-pager | grep -v level=INFO")
			n.t.Log(journal)
		}
		c.powerOff()
	})
	c.boot()
	return c
}

// ownCgroup returns the directory of this process in version 2 of the cgroups.
func (n *network) ownCgroup() string {
	n.t.Helper()
	find := func(file, pattern string) string {
		text, err := os.ReadFile(file)
		n.must(err)
		match := regexp.MustCompile(pattern).FindSubmatch(text)
		if match == nil {
			testkit.Lacking(n.t, "version 2 of the cgroups")
		}
		return string(match[1])
	}
	return filepath.Join(find("/proc/self/mounts", `(\S+) cgroup2 [^/]`), find("/proc/self/cgroup", `(?m)^0::(.*)`))
}

func (c *container) boot() {
	n := c.n
	n.t.Helper()
	var err error
	c.cgroup, err = os.MkdirTemp(n.ownCgroup(), "coppice-test")
	n.must(err)
	cgroup, err := os.Open(c.cgroup)
	n.must(err)
	defer cgroup.Close()

	// The cgroup namespace is made after the move, so that its root is the new cgroup.
	command := exec.CommandContext(context.Background(), "unshare", "--cgroup", "sh", "-ec", bootScript, "boot", c.disk, buildDir)
	command.Stderr = n.t.Output()
	command.SysProcAttr = &syscall.SysProcAttr{
		Cloneflags:  unix.CLONE_NEWPID | unix.CLONE_NEWNS | unix.CLONE_NEWUTS | unix.CLONE_NEWIPC,
		UseCgroupFD: true, CgroupFD: int(cgroup.Fd()), Pdeathsig: syscall.SIGKILL, Setsid: true,
	}
	n.must(n.Nodes[c.node].Do(command.Start))
	c.init = command

	// Until the script has ended, a command would run among this machine's own files.
	await(n.t, "the container's first process", "systemd\n", func() string {
		name, _ := os.ReadFile("/proc/" + strconv.Itoa(command.Process.Pid) + "/comm")
		return string(name)
	})
	c.await("systemctl is-active multi-user.target", "^active")
}

// powerOff kills every process at once.
func (c *container) powerOff() {
	if c.init != nil {
		_ = c.init.Process.Kill()
		_ = c.init.Wait()
		c.init = nil
	}
	var cgroups []string
	_ = filepath.WalkDir(c.cgroup, func(name string, entry fs.DirEntry, err error) error {
		if err == nil && entry.IsDir() {
			cgroups = append(cgroups, name)
		}
		return nil
	})
	for _, name := range slices.Backward(cgroups) {
		c.n.must(os.Remove(name))
	}
}

// try runs a shell command inside.
func (c *container) try(script string) (string, error) {
	out, err := c.n.command(c.node, "nsenter", "--target", strconv.Itoa(c.init.Process.Pid), "--mount", "--pid", "--uts", "--ipc",
		"env", "-i", "PATH=/usr/sbin:/usr/bin:/sbin:/bin", "sh", "-ec", script)
	return strings.TrimSpace(out), err
}

func (c *container) run(script string) string {
	c.n.t.Helper()
	out, err := c.try(script)
	if err != nil {
		c.n.t.Fatalf("%s: %v\n%s", script, err, out)
	}
	return out
}

// await repeats a command until its output matches.
func (c *container) await(script, pattern string) {
	c.n.t.Helper()
	await(c.n.t, script, pattern, func() string {
		out, _ := c.try(script)
		if regexp.MustCompile(pattern).MatchString(out) {
			return pattern
		}
		return out
	})
}
