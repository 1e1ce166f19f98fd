package e2e

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/coppice-net/coppice/internal/testkit"
)

// guestBinary names the daemon for a test binary that runs in the guest.
const guestBinary = "COPPICE_GUEST_BINARY"

// guest runs this test binary under Debian's own kernel. That has the
// multicast routing that FRR needs, and in Debian 12 no TCX.
func guest(tb testing.TB, flags ...string) *exec.Cmd {
	tb.Helper()
	needRoot(tb)
	daemon, tests := coppice(tb), build(tb, "e2e-guest", "test", "-c", "-tags", "guest", "./internal/e2e")
	// All namespaces share the one CPU's backlog, which a busy Linux 6.1 leaves to a thread.
	const prepare = `modprobe tun && echo 1000000 >/proc/sys/net/core/netdev_max_backlog && exec "$@"`
	// The guest's clock runs on while it waits for a CPU, and a portal's dataplane lapses after 1.5 s.
	args := []string{
		"-n", strconv.Itoa(favour), filepath.Join(testkit.Root(), "tools", "guest"), "--timeout", "900",
		"--mem", "3072", // four labs at once fill a gigabyte
		"--env", guestBinary + "=" + daemon, "--", "sh", "-c", prepare, "sh", tests,
	}
	return exec.CommandContext(tb.Context(), "nice", append(args, flags...)...)
}

func inGuest(t *testing.T, names ...string) {
	t.Helper()
	out, err := guest(t, "-test.v", "-test.parallel", "4", "-test.run", "^("+strings.Join(names, "|")+")$").CombinedOutput()
	for _, name := range names {
		if err != nil || !strings.Contains(string(out), "--- PASS: "+name) {
			t.Fatalf("%v, with %s:\n%s", err, name, regexp.MustCompile(`(?m)^ *(=== |--- PASS|time=.* level=INFO).*\n`).ReplaceAll(out, nil))
		}
	}
}

// inHost reports whether this is not the guest, and has then run the benchmark there.
func inHost(b *testing.B) bool {
	b.Helper()
	if os.Getenv(guestBinary) != "" {
		return false
	}
	command := guest(b, "-test.run", "^$", "-test.bench", "^"+b.Name()+"$", "-test.benchtime", "1x")
	command.Stdout, command.Stderr = os.Stdout, os.Stdout
	testkit.Must(b, command.Run())
	return true
}

func TestOnDebiansKernel(t *testing.T) {
	t.Parallel()
	inGuest(t, "TestTenantsWithTheSameAddressesStayApart", "TestLinkWithNoEthernetHeader", "TestFirstPacketsOfANewSourceArrive", "TestPacketLargerThanTheMTU", "TestProgramsOnOneHostShareOneState",
		"TestMaximumBandwidthHoldsOneBranchAlone", "TestOddPackets", "TestStreamsCrossIPsecAndGRE", "TestALegMayComeInAnyForm", "TestHealthLooksIntoEachSegment",
		"TestFastPathServesVLANsOfOneParent")
}
