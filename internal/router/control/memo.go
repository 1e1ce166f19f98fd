package control

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"strings"

	"github.com/coppice-net/coppice/internal/shared/table"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership"
	"github.com/coppice-net/coppice/protocols/membership/host"
	"github.com/coppice-net/coppice/protocols/pim"
)

// What a control plane has published is kept as notes, from which the next one goes
// on. A note's key is a kind and some words. Its value is JSON, or nil to remove it.

// A Scribe turns one control plane's output into notes.
type Scribe struct {
	put func(key, value []byte)
	key []byte
	// latest holds the notes whose entries are published far more often than they change.
	latest map[string]string
}

// NewScribe returns one that calls put, which must not keep its arguments.
func NewScribe(put func(key, value []byte)) *Scribe {
	return &Scribe{put: put, latest: map[string]string{}}
}

// Write notes the output of a Flush.
func (s *Scribe) Write(out *Output) {
	name := func(b []byte, name string) []byte { return append(b, name...) }
	if out.Global != nil {
		write(s, "global", true, []engine.Change[string, pim.GlobalState]{{Key: "-", State: out.Global}}, name, (*pim.GlobalState).Memo)
	}
	write(s, "listening", true, out.Listening, name, (*membership.InterfaceState).Memo)
	write(s, "hosting", true, out.Hosting, name, (*host.InterfaceState).Memo)
	write(s, "routing", true, out.Routing, name, (*pim.InterfaceState).Memo)
	write(s, "group", false, out.Groups, func(b []byte, k engine.GroupKey) []byte {
		return name(append(k.Group.AppendTo(b), ' '), k.Interface)
	}, (*membership.GroupState).Memo)
	write(s, "route", false, out.Routes, appendChannel, (*pim.RouteState).Memo)
	write(s, "lhr", false, out.LHRs, func(b []byte, k pim.LHRKey) []byte {
		return k.LHR.AppendTo(append(appendChannel(b, k.Channel), ' '))
	}, (*pim.LHRState).Memo)
}

func appendChannel(b []byte, c inet.Channel) []byte {
	return c.Source.AppendTo(append(c.Group.AppendTo(b), ' '))
}

func write[K comparable, S, M any](s *Scribe, kind string, restless bool, changes []engine.Change[K, S], appendKey func([]byte, K) []byte, memo func(*S) M) {
	now, before := encoder[S, M]{memo: memo}, encoder[S, M]{memo: memo}
	for _, c := range changes {
		value := now.encode(c.State)
		if c.Was != nil && bytes.Equal(value, before.encode(c.Was)) { // as in most steps of a handover
			continue
		}
		s.key = appendKey(append(append(s.key[:0], kind...), ' '), c.Key)
		switch {
		case !restless:
		case s.latest[string(s.key)] == string(value):
			continue
		case value == nil:
			delete(s.latest, string(s.key))
		default:
			s.latest[string(s.key)] = string(value)
		}
		s.put(s.key, value)
	}
}

// An encoder keeps its last value, since the entries of a burst share their state.
type encoder[S, M any] struct {
	memo  func(*S) M
	state *S
	value []byte
}

func (e *encoder[S, M]) encode(state *S) []byte {
	if state != e.state {
		e.state, e.value = state, nil
		if state != nil {
			e.value, _ = json.Marshal(e.memo(state)) //nolint:errchkjson // no memo has a type that can fail
		}
	}
	return e.value
}

// A Memo is notes that have been read back.
type Memo struct {
	membership membership.Memo
	groups     table.Table[engine.GroupKey, *membership.GroupMemo]
	hosts      map[string]host.InterfaceMemo
	pim        pim.Memo

	// Notes that follow each other are mostly alike, and can share one copy.
	lastGroup recent[membership.GroupMemo]
	lastRoute recent[pim.RouteMemo]
}

// NewMemo returns one with no notes.
func NewMemo() *Memo {
	return &Memo{
		groups: table.New[*membership.GroupMemo](table.InterfaceGroupKeys()),
		pim:    pim.Memo{Routes: table.New[*pim.RouteMemo](table.ChannelKeys())},
	}
}

type recent[M any] struct {
	value string
	memo  *M
}

// Read takes the next note of a family. It skips a kind that only a later release knows.
func (m *Memo) Read(f inet.Family, key string, value []byte) error {
	words := append(strings.Split(key, " "), "", "", "")
	var wrong error
	addr := func(n int, valid func(netip.Addr) bool) netip.Addr {
		a, err := netip.ParseAddr(words[n])
		if err != nil || inet.FamilyOf(a) != f || !valid(a) {
			wrong = fmt.Errorf("%q is not a fitting address", words[n])
		}
		return a
	}
	channel := func() inet.Channel {
		return inet.Channel{Group: addr(1, inet.IsRoutableGroup), Source: addr(2, func(a netip.Addr) bool { return a.IsUnspecified() || inet.IsRoutableSource(a) })}
	}
	var err error
	switch words[0] {
	case "global":
		m.pim.Global = pim.GlobalMemo{}
		err = json.Unmarshal(value, &m.pim.Global)
	case "listening":
		err = read(&m.membership.Interfaces, words[1], value)
	case "hosting":
		err = read(&m.hosts, words[1], value)
	case "routing":
		err = read(&m.pim.Interfaces, words[1], value)
	case "group":
		err = share(&m.lastGroup, &m.groups, engine.GroupKey{Group: addr(1, inet.IsRoutableGroup), Interface: words[2]}, value)
	case "route":
		err = share(&m.lastRoute, &m.pim.Routes, channel(), value)
	case "lhr":
		err = read(&m.pim.LHRs, pim.LHRKey{Channel: channel(), LHR: addr(3, inet.IsRoutableSource)}, value)
	}
	err = errors.Join(wrong, err)
	if err != nil {
		return fmt.Errorf("the note %q: %w", key, err)
	}
	return nil
}

func read[K comparable, M any](table *map[K]M, key K, value []byte) error {
	if len(value) == 0 {
		delete(*table, key)
		return nil
	}
	if *table == nil {
		*table = map[K]M{}
	}
	var memo M
	err := json.Unmarshal(value, &memo)
	(*table)[key] = memo
	return err
}

func share[K comparable, M any](last *recent[M], table *table.Table[K, *M], key K, value []byte) (err error) {
	if len(value) == 0 {
		table.Delete(key)
		return nil
	}
	if last.value != string(value) {
		*last = recent[M]{string(value), new(M)}
		err = json.Unmarshal(value, last.memo)
	}
	table.Set(key, last.memo)
	return err
}
