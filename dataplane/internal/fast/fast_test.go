package fast

import (
	"strings"
	"testing"

	"github.com/cilium/ebpf"

	"github.com/coppice-net/coppice/dataplane"
	"github.com/coppice-net/coppice/dataplane/internal/xdp"
	"github.com/coppice-net/coppice/internal/testkit"
)

// The kernel would take a section of the same size with its variables in another order.
func TestBothObjectsLayOutTheirSharedVariablesAlike(t *testing.T) {
	ours, err := loadBpf()
	testkit.Must(t, err)
	theirs, err := ebpf.LoadCollectionSpec("../../forward/bpf_bpfel.o")
	testkit.Must(t, err)
	shared := 0
	for name, v := range ours.Variables {
		other := theirs.Variables[name]
		switch {
		case v.SectionName == sharedVariables:
			shared++
			if other == nil || other.SectionName != v.SectionName || other.Offset != v.Offset {
				t.Errorf("%s is at %d here, and for tc it is %v", name, v.Offset, other)
			}
		case other != nil && !v.Constant() && !strings.HasPrefix(name, "unused_"):
			t.Errorf("each object has its own %s", name)
		}
	}
	if shared == 0 {
		t.Error("no variable is shared")
	}
}

// These are the ports of testPath.
const (
	genericIn = iota
	nativeIn
	foreignIn
	plain
	twin
	otherMAC
	narrow
	unwilling
	queued
	bounded
	missing
)

// testPath has nothing in the kernel, so a fanout that nothing keeps off it is pending.
func testPath() *Path {
	p := New(nil)
	p.native = true
	for number := range uint16(missing) {
		p.ports[number] = &port{Port: Port{Number: number, Index: uint32(number) + 1, MTU: 1500}, surveyed: surveyed{takesFrames: true}}
	}
	p.ports[nativeIn].in.Native = true
	p.ports[foreignIn].in.Obstacle = dataplane.ForeignProgram
	p.ports[otherMAC].MAC[5] = 1
	p.ports[narrow].MTU = 1499
	p.ports[unwilling].takesFrames = false
	p.ports[queued].out = dataplane.Queues
	p.ports[bounded].Checked = true
	return p
}

func TestObstacleNamesItsPort(t *testing.T) {
	free := hindrance{obstacle: dataplane.Pending}
	for name, c := range map[string]struct {
		in   uint16
		outs []uint16
		want hindrance
	}{
		"one address":            {genericIn, []uint16{plain, twin, unwilling, bounded}, free},
		"two addresses":          {genericIn, []uint16{plain, otherMAC}, hindrance{dataplane.DifferentMAC, otherMAC}},
		"two addresses, native":  {nativeIn, []uint16{plain, otherMAC}, free},
		"a driver, native":       {nativeIn, []uint16{plain, unwilling}, hindrance{dataplane.DriverRefuses, unwilling}},
		"a smaller MTU":          {nativeIn, []uint16{plain, narrow, twin}, hindrance{dataplane.SmallerMTU, narrow}},
		"a larger MTU":           {narrow, []uint16{plain}, free},
		"queues":                 {genericIn, []uint16{plain, queued}, hindrance{dataplane.Queues, queued}},
		"a missing interface":    {genericIn, []uint16{plain, missing}, hindrance{dataplane.LinkDown, missing}},
		"a missing incoming one": {missing, []uint16{plain}, hindrance{dataplane.LinkDown, missing}},
		"a foreign program":      {foreignIn, []uint16{plain}, hindrance{dataplane.ForeignProgram, foreignIn}},
		"one on the way out":     {genericIn, []uint16{foreignIn}, free},
		"a hairpin":              {plain, []uint16{twin, plain}, hindrance{dataplane.Hairpin, plain}},
		"no copies":              {plain, nil, hindrance{obstacle: dataplane.NoCopies}},
	} {
		p := testPath()
		p.AddFanout(1, c.outs)
		if obstacle, at := p.Obstacle(c.in, 1); (hindrance{obstacle, at}) != c.want {
			t.Errorf("%s: got %v at %d, want %+v", name, obstacle, at, c.want)
		}
	}
}

// The kernel runs one program, or none, on all the native frames that wait for a device.
func TestOnlyAFanoutForGenericModeGoesWithoutTheProgram(t *testing.T) {
	p := testPath()
	for _, c := range []struct {
		native bool
		outs   []uint16
		want   bool
	}{
		{true, []uint16{plain, twin}, true},
		{true, []uint16{plain, unwilling}, false},
		{false, []uint16{plain, twin}, false},
		{false, []uint16{plain, bounded}, true},
	} {
		p.native = c.native
		if got := p.planFor(c.outs).hasProgram; got != c.want {
			t.Errorf("%+v: got %v", c, got)
		}
	}
}

func TestAHaltedPortStaysSoThroughAnEarlierSurvey(t *testing.T) {
	p := testPath()
	stale := map[*port]surveyed{}
	for _, port := range p.ports {
		stale[port] = port.surveyed
		port.written = port.value()
	}
	p.followChange(xdp.Change{Index: plain + 1, Down: true})
	p.followChange(xdp.Change{Index: twin + 1, Refuses: true})
	p.followChange(xdp.Change{Index: unwilling + 1, Refuses: true}) // as it always has
	p.record(stale)
	for number, want := range map[uint16]bool{plain: false, twin: false, unwilling: true, bounded: true} {
		if got := p.planFor([]uint16{number}).isOfUse(); got != want {
			t.Errorf("port %d is of use: %v", number, got)
		}
	}
}

func TestWhichLinksRunNatively(t *testing.T) {
	const redirects, index, other = 3, 1, 2
	for name, c := range map[string]struct {
		link   xdp.Link
		takers []int
		want   bool
	}{
		"a card":                        {xdp.Link{Kind: xdp.Card, Driver: redirects}, nil, true},
		"a card that can only drop":     {xdp.Link{Kind: xdp.Card, Driver: 1}, nil, false},
		"a bond":                        {xdp.Link{Kind: "bond", Driver: redirects}, []int{other}, false},
		"a veth with somewhere to send": {xdp.Link{Kind: "veth", Driver: redirects}, []int{other}, true},
		"a veth with only itself":       {xdp.Link{Kind: "veth", Driver: redirects}, []int{index}, false},
		"a veth that is native already": {xdp.Link{Kind: "veth", Driver: redirects, Program: xdp.Attached{Mode: xdp.Native}}, nil, true},
	} {
		c.link.Index = index
		if got := suitsNative(&c.link, c.takers); got != c.want {
			t.Errorf("%s: got %v", name, got)
		}
	}
}
