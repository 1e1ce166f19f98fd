package router

import (
	"fmt"
	"os"
	"path/filepath"
	"testing"
	"testing/synctest"

	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/inet"
)

// expecting notes how many routes the dataplane is told to make room for.
type expecting struct {
	*world

	routes int
}

func (e *expecting) Expect(routes int) { e.routes = routes }

// The groups alone would bring the routes back, but not their ages.
func TestARestartReadsEveryRouteThatIsNotDamaged(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		runDir := t.TempDir()
		old := newBusyWorld(t, asPIMRouter, runDir)
		old.do(func() { old.loop.stop(false) })
		file, err := os.OpenFile(filepath.Join(runDir, "journal.new"), os.O_APPEND|os.O_WRONLY, 0)
		testkit.Must(t, err)
		defer file.Close()
		_, err = fmt.Fprintf(file, "IPv4 route %v %v\t{damaged\n", channel(7).Group, source)
		testkit.Must(t, err)

		w := newWorld(t, runDir)
		kernel, restarted, aged := &expecting{world: w}, w.loop.now(), map[inet.Channel]bool{}
		w.loop.instances.all[0].backend = kernel
		w.loop.publish = func(report Report) {
			for _, c := range report.Families[inet.IPv4].Routes {
				mark(aged, c.Key, c.State != nil && c.State.Since < restarted)
			}
		}
		w.start(asPIMRouter("lan", "other"), true, func() {})
		w.expect(many, many)
		if len(aged) != many-1 || aged[channel(7)] || kernel.routes != many-1 {
			t.Errorf("of %d routes, %d kept their ages and %d were expected", many, len(aged), kernel.routes)
		}
	})
}
