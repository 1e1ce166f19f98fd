package queue

import (
	"context"
	"errors"
	"fmt"
	"net/netip"
	"os/exec"
	"regexp"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/coppice-net/coppice/dataplane"
	"github.com/coppice-net/coppice/internal/lab"
	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/inet"
)

// A fixture has queues on the loopback interface of its thread's namespace.
type fixture struct {
	Queues
}

var channel = inet.AnySource(netip.MustParseAddr("239.1.1.1"))

func (f *fixture) follow() error {
	return f.Follow(map[string]Link{"lo": {Bandwidth: 10_000, Reservable: 5000}}, map[string]dataplane.Link{"lo": {Index: 1, MTU: 1500}})
}

func (f *fixture) set(s Stream) error {
	return errors.Join(f.Set("lo", channel, s), f.WriteSome(time.Hour))
}

func tc(ctx context.Context, command string) string {
	out, _ := exec.CommandContext(ctx, "tc", strings.Fields(command)...).CombinedOutput()
	return string(out)
}

func installed(ctx context.Context) string {
	text := tc(ctx, "qdisc show dev lo") + tc(ctx, "class show dev lo")
	return fmt.Sprint(slices.Sorted(slices.Values(regexp.MustCompile(`c0:\d root|htb c0:\d parent|pfifo_fast|limit \d+p`).FindAllString(text, -1))))
}

func TestWhatIsDeletedOrHasFailedIsPutBack(t *testing.T) {
	testkit.Need(t, "tc")
	namespace, err := lab.NewNamespace()
	if err != nil {
		testkit.Lacking(t, "a network namespace")
	}
	defer namespace.Close()
	const whole = "[c0:1 root htb c0:2 parent htb c0:3 parent limit 64p pfifo_fast]"
	ctx := t.Context()
	f := &fixture{Queues{Pause: func() {}}}
	expect := func(after string, err error, want string) {
		if got := installed(ctx); err != nil || got != want {
			t.Errorf("after %s: %s and %v, want %s", after, got, err, want)
		}
	}
	testkit.Must(t, namespace.Do(func() error {
		expect("the start", errors.Join(f.follow(), f.set(Stream{Rate: 100, Depth: 64})), whole)
		passes := 0
		f.Pause = func() { passes++ }
		expect("no change", f.follow(), whole)
		if passes > 0 {
			t.Error("it wrote the classes again for nothing")
		}
		for _, harm := range []string{"qdisc del dev lo root", "class del dev lo classid c0:2", "class del dev lo classid c0:3", "qdisc del dev lo parent c0:2"} {
			if out := tc(ctx, harm); out != "" || installed(ctx) == whole {
				t.Errorf("%s did nothing: %s", harm, out)
			}
			expect(harm, f.follow(), whole)
		}

		// Another's qdisc is left alone, and ours returns when that has gone.
		tc(ctx, "qdisc replace dev lo root handle 1: pfifo limit 7")
		first, second := f.follow(), f.follow()
		if first == nil || second == nil {
			t.Error("another's qdisc is no error")
		}
		expect("another's qdisc", f.set(Stream{Rate: 200, Depth: 64}), "[limit 7p]")
		tc(ctx, "qdisc del dev lo root")
		expect("its removal", f.follow(), whole)

		expect("the end of the depth", f.set(Stream{Rate: 200}), strings.Replace(whole, "limit 64p ", "", 1))
		return nil
	}))
}
