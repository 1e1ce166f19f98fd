package msdp_test

import (
	"errors"
	"fmt"
	"strings"
	"testing"
	"time"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/msdp"
	"github.com/coppice-net/coppice/protocols/msdp/wire"
)

var errRefused = errors.New("refused")

// RFC 3618 §11: E2 to E5.
func TestTheHigherAddressListens(t *testing.T) {
	x := newBench(t, low, a)
	x.wantState(low, msdp.Listen, "")
	x.wantState(a, msdp.Connecting, "")
	wantEqual(t, "to the lower", *x.remotes[low].asked[0], msdp.Connection{Local: self, Passive: true})
	wantEqual(t, "to the higher", *x.remotes[a].asked[0], msdp.Connection{Local: self})
	for addr, r := range x.remotes {
		x.connect(addr)
		x.wantState(addr, msdp.Established, "")
		wantEqual(t, "KeepAlives", r.keepAlives, 1)
	}
}

// E6.
func TestAnUnansweredAttemptIsMadeAgain(t *testing.T) {
	x := newBench(t, a)
	x.run(95 * time.Second)
	wantEqual(t, "attempts", len(x.remotes[a].asked), 4)
	x.wantState(a, msdp.Connecting, "another password")
}

func TestThePauseAfterAFailureGrowsUntilThePeerIsHeard(t *testing.T) {
	x := newBench(t, a)
	pauses := func(count int) string {
		var list []time.Duration
		for range count {
			x.Disconnected(x.now, a, errRefused)
			x.settle()
			x.wantState(a, msdp.Inactive, "refused")
			list = append(list, x.Deadline().Sub(x.now))
			x.now = x.Deadline()
			x.settle()
			x.connect(a) // a router that does not know us accepts, and closes
		}
		return fmt.Sprint(list)
	}
	wantEqual(t, "pauses", pauses(9), "[250ms 500ms 1s 2s 4s 8s 16s 30s 30s]")
	x.receive(a, wire.KeepAlive{})
	wantEqual(t, "pauses", pauses(1), "[250ms]")
}

// §5.4, §5.5 and E8.
func TestKeepAlivesAndTheHoldTimer(t *testing.T) {
	x := established(t, low)
	x.run(time.Hour)
	wantEqual(t, "KeepAlives", x.remotes[low].keepAlives, 61)

	x.receive(low, wire.KeepAlive{})
	x.remotes[low].silent = true
	x.run(74 * time.Second)
	x.Receive(x.now, low, []byte{1, 0xff}) // the start of a message is not one
	x.wantState(low, msdp.Established, "")
	x.run(time.Second)
	x.wantState(low, msdp.Listen, "nothing came")
	wantEqual(t, "the deadline", x.Deadline(), engine.Never)
}

// E9 and E10.
func TestOnlyAFormatErrorEndsTheSession(t *testing.T) {
	x := established(t, a)
	announcement := wire.SourceActive{RP: a, Channels: channels(0, 1)}.Append(nil)
	x.Receive(x.now, a, append([]byte{99, 0, 4, 0}, announcement...))
	x.settle()
	x.wantState(a, msdp.Established, "")
	wantEqual(t, "entries", len(x.cache), 1)

	x.Receive(x.now, a, append([]byte{1, 0, 2}, wire.SourceActive{RP: a, Channels: channels(1, 1)}.Append(nil)...))
	x.settle()
	x.wantState(a, msdp.Inactive, "malformed")
	wantEqual(t, "drops", x.peers[a].Drops, msdp.Drops{Malformed: 1, Unsupported: 1})
	wantEqual(t, "entries", len(x.cache), 1)
}

func TestAMessageMayComeInAnyParts(t *testing.T) {
	x := established(t, low)
	stream := wire.SourceActive{RP: low, Channels: channels(0, 3)}.Append(nil)
	x.Receive(x.now, low, stream[:9])
	x.connect(low) // a new connection starts a new stream
	for _, octet := range stream {
		x.Receive(x.now, low, []byte{octet})
	}
	x.settle()
	wantEqual(t, "entries", len(x.cache), 3)
	wantEqual(t, "sessions", x.peers[low].Sessions, 2)
}

func TestOnlyNewAddressesOrANewPasswordEndASession(t *testing.T) {
	x := established(t, a, b)
	x.edit(a, func(p *msdp.PeerConfig) { p.MeshGroup, p.MaxEntries, p.KeepAlive = "m", 5, time.Second })
	x.run(3 * time.Second)
	x.wantState(a, msdp.Established, "")
	wantEqual(t, "KeepAlives", x.remotes[a].keepAlives, 4)

	x.edit(a, func(p *msdp.PeerConfig) { p.Password = "swordfish" })
	x.wantState(a, msdp.Connecting, "")
	wantEqual(t, "the key", string(x.remotes[a].asked[1].Password), "swordfish")
	if text := fmt.Sprintf("%v %+v %#v", x.config, x.remotes[a].asked[1], x.config); strings.Contains(text, "swordfish") {
		t.Error("it prints:", text)
	}
	x.edit(a, func(p *msdp.PeerConfig) { p.Local = c })
	x.wantState(a, msdp.Listen, "")
	wantEqual(t, "the other's connections", len(x.remotes[b].asked), 1)
}

// E7.
func TestAPeerThatIsDisabledOrRemovedLeavesNothing(t *testing.T) {
	x := established(t, a, b)
	x.announce(a, a, channels(0, 1000)...)
	x.announce(b, b, channels(1000, 10)...)
	x.originate(channel(2000), nil)
	x.edit(a, func(p *msdp.PeerConfig) { p.Disabled = true })
	x.connect(a)
	x.wantState(a, msdp.Disabled, "")
	wantEqual(t, "its connection", x.remotes[a].asked[1], nil)
	wantEqual(t, "entries", len(x.cache), 11)

	x.config = msdp.Config{}
	x.apply()
	wantEqual(t, "peers and entries", len(x.peers)+len(x.cache), 0)
	wantEqual(t, "the deadline", x.Deadline(), engine.Never)
}
