package control

import (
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

// A Memo is the records of a [Recorder], read back.
type Memo struct {
	membership membership.Memo
	groups     table.Table[engine.GroupKey, *membership.GroupMemo]
	hosts      map[string]host.InterfaceMemo
	pim        pim.Memo // but for its routes
	routes     table.Table[inet.Channel, *pim.RouteMemo]

	// Records that follow each other are mostly alike, and can share one copy.
	lastGroup recent[membership.GroupMemo]
	lastRoute recent[pim.RouteMemo]
}

// NewMemo returns one with no records.
func NewMemo() *Memo {
	return &Memo{
		groups: table.New[*membership.GroupMemo](table.InterfaceGroupKeys()),
		routes: table.New[*pim.RouteMemo](table.ChannelKeys()),
	}
}

type recent[M any] struct {
	value string
	memo  *M
}

// Read takes the next record of a family. It skips a kind that only a later release knows.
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
		err = share(&m.lastRoute, &m.routes, channel(), value)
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
