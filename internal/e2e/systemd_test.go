package e2e

import (
	"os"
	"path/filepath"
	"strings"
	"testing"

	"github.com/coppice-net/coppice/internal/lab"
	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/internal/released"
	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/inet"
)

const (
	packagedFile = "/etc/coppice/coppice.yaml"
	unitStatus   = "systemctl status --lines 0 coppice"
)

// A service is the package on the router r1, under a real systemd.
type service struct {
	*container

	routing string // r1's configuration
}

func newService(t *testing.T, topology string) service {
	t.Helper()
	n := startWith(t, topology, lab.Options{Binary: coppice(t), Foreign: []string{"r1"}})
	config, err := n.Config("r1")
	n.must(err)
	return service{container: n.newContainer("r1"), routing: string(config.JSON(tree.IETF))}
}

func (s service) install(deb string) {
	s.n.t.Helper()
	inside, err := filepath.Rel(buildDir, deb)
	s.n.must(err)
	s.run("dpkg --no-triggers --install /packages/" + inside)
}

func (s service) property(name string) string {
	s.n.t.Helper()
	return s.run("systemctl show --value coppice --property " + name)
}

// writeFile gives the packaged file r1's configuration, and a host name.
func (s service) writeFile(name string) {
	s.n.t.Helper()
	s.run(`echo '{"system": {"config": {"hostname": "` + name + `"}}, ` + s.routing[1:] + `' >` + packagedFile)
}

func (s service) awaitHostname(name string) {
	s.n.t.Helper()
	s.await("coppice get "+hostname, `^"`+name+`"$`)
}

// replaces runs a command, and waits until another daemon forwards by its own programs alone.
func (s service) replaces(script func(), tv receiver) {
	s.n.t.Helper()
	old := s.property("MainPID")
	footprint := s.n.footprint("r1")
	script()
	await(s.n.t, "a new daemon", true, func() bool {
		state := s.run("systemctl show coppice --property MainPID,SubState") + "\n"
		return strings.Contains(state, "=running\n") && !strings.Contains(state, "="+old+"\n")
	})
	await(s.n.t, "the old programs to go", footprint, func() string { return s.n.footprint("r1") })
	tv.flows()
}

func (s service) watch() receiver {
	s.n.t.Helper()
	return s.n.join("tv", s.n.stream("src", ssm(inet.IPv4)), traffic.Named)
}

func TestServiceUnderSystemd(t *testing.T) {
	t.Parallel()
	needRoot(t)
	deb := todaysPackage(t)
	s := newService(t, single)
	n := s.n
	s.install(deb)
	if state := s.property("ActiveState,UnitFileState"); state != "inactive\ndisabled" {
		t.Fatal("after the installation it is", state)
	}
	if out := s.run("systemd-analyze verify --man=no coppice.service"); strings.Contains(out, "coppice.service") {
		t.Error(out)
	}

	t.Log("With a mistake and nothing saved, it keeps trying, at leisure.")
	s.run("echo 'sytem: {}' >" + packagedFile + "; systemctl enable coppice; ! systemctl start coppice")
	s.await("systemctl show coppice --property SubState", "=stop-post")
	n.wantMatches("the journal", s.run("journalctl --unit coppice"), `coppice.yaml:1: "sytem"`)
	s.writeFile("first")
	s.awaitHostname("first")
	s.await(unitStatus, `Status: "No faults"`)
	tv := s.watch().flows()

	t.Log("A reload loads the file, and fails if that has a mistake.")
	s.writeFile("second")
	s.run("systemctl reload coppice")
	s.awaitHostname("second")
	s.run("echo 'sytem: {}' >" + packagedFile)
	if out, err := s.try("systemctl reload coppice"); err == nil {
		t.Error("the reload succeeded:", out)
	}
	const mistake = `(?s)active \(running\).*Status: .*the configuration file is not in force: ` + packagedFile + ":1"
	s.await(unitStatus, mistake)

	t.Log("It survives more restarts than systemd allows by default, and a crash.")
	s.replaces(func() { s.run("for n in 1 2 3 4 5 6; do systemctl restart coppice; done") }, tv)
	s.replaces(func() { s.run("systemctl kill --signal KILL coppice") }, tv)
	s.await(unitStatus, mistake)

	t.Log("The watchdog is fed, and ends a daemon that hangs.")
	const dropIn = "/run/systemd/system/coppice.service.d"
	s.run("mkdir -p " + dropIn + `; printf '[Service]\nWatchdogSec=3s\n' >` + dropIn + "/short.conf; systemctl daemon-reload")
	s.replaces(func() { s.run("systemctl restart coppice") }, tv)
	daemon := s.property("MainPID")
	fed := s.property("WatchdogTimestampMonotonic")
	await(t, "feeding the watchdog", true, func() bool { return s.property("WatchdogTimestampMonotonic") != fed })
	if s.property("MainPID") != daemon {
		t.Error("the watchdog ended a sound daemon")
	}
	s.replaces(func() { s.run("kill -STOP " + daemon) }, tv)
	s.await("journalctl --unit coppice", "Watchdog timeout")
	tv.leavesWhole()

	t.Log("A stop leaves nothing, and a boot starts it on the saved configuration.")
	s.run("systemctl stop coppice")
	if left := n.footprint("r1") + ", " + s.property("Result"); left != noFootprint+", success" {
		t.Error("the stop left", left)
	}
	s.powerOff()
	s.boot()
	s.awaitHostname("second")
	n.join("tv", n.stream("src", ssm(inet.IPv6)), traffic.Named).flows().leavesWhole()

	t.Log("A removal stops it and keeps the configuration, and a purge leaves nothing.")
	s.run("dpkg --no-triggers --remove coppice; test -s /var/lib/coppice/config.json")
	if left := n.footprint("r1") + ", " + s.property("LoadState"); left != noFootprint+", not-found" {
		t.Error("the removal left", left)
	}
	s.run("dpkg --no-triggers --purge coppice")
	if left := s.run("find /etc/coppice* /etc/default /etc/systemd /var/lib /run -maxdepth 3 -name 'coppice*' 2>/dev/null || true"); left != "" {
		t.Error("the purge left", left)
	}
}

func TestUpgradeOfThePackageUnderSystemd(t *testing.T) {
	t.Parallel()
	needRoot(t)
	released.Each(t, func(t *testing.T, r released.Release) {
		source := r.Source(t)
		old := buildPackage(t, source, r.Name, []string{"VERSION=0~0"})
		deb := todaysPackage(t)
		for _, conffile := range []string{"packaging/coppice.yaml", "packaging/default"} {
			was, err := os.ReadFile(filepath.Join(source, conffile))
			testkit.Must(t, err)
			is, err := os.ReadFile(filepath.Join(testkit.Root(), conffile))
			testkit.Must(t, err)
			if string(is) != string(was) {
				t.Errorf("%s has changed, so dpkg would stop an upgrade to ask each user who has edited it", conffile)
			}
		}

		s := newService(t, routedBundle)
		s.install(old)
		s.run("systemctl enable --now coppice; coppice set / '" + s.routing + "' " + hostname + " by-set")
		s.n.must(s.n.Plug("r1"))
		s.n.awaitBundle()
		tv := s.watch().flows()
		s.run("echo '# a comment' >>" + packagedFile)
		s.replaces(func() { s.install(deb) }, tv)
		s.await(unitStatus, `Status: "No faults"`)
		s.awaitHostname("by-set")
		tv.leavesWhole()
	})
}
