package control

import (
	"encoding/json"
	"errors"
	"fmt"
	"net/netip"
	"strings"

	"github.com/coppice-net/coppice/internal/shared/table"
	"github.com/coppice-net/coppice/protocols/autorp"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership"
	"github.com/coppice-net/coppice/protocols/membership/host"
	"github.com/coppice-net/coppice/protocols/msdp"
	"github.com/coppice-net/coppice/protocols/pim"
)

// A Memo is the records of a [Recorder], read back.
type Memo struct {
	membership  membership.Memo
	groups      table.Table[engine.GroupKey, *membership.GroupMemo]
	hosts       map[string]host.InterfaceMemo
	autoRP      map[string]autorp.Entry
	loans       map[Loan]LoanMemo
	pim         pim.Memo // but for its routes
	routes      table.Table[inet.Channel, *pim.RouteMemo]
	sourceCache table.Table[inet.Channel, *msdp.EntryState]

	// Records that follow each other are mostly alike, and can share one copy.
	lastGroup  recent[membership.GroupMemo]
	lastRoute  recent[pim.RouteMemo]
	lastSource recent[msdp.EntryState]
}

// NewMemo returns one with no records.
func NewMemo() *Memo {
	return &Memo{
		groups:      table.New[*membership.GroupMemo](table.InterfaceGroupKeys()),
		routes:      table.New[*pim.RouteMemo](table.ChannelKeys()),
		sourceCache: table.New[*msdp.EntryState](table.ChannelKeys()),
	}
}

// Addr returns the address from which PIM was spoken on an interface. It is invalid if there was none.
func (m *Memo) Addr(name string) netip.Addr { return m.pim.Interfaces[name].Addr }

// IsRouteKey reports whether a record is a route's. Those may go into a memo of their own, for [Plane.RestoreRoutes].
func IsRouteKey(key string) bool { return strings.HasPrefix(key, "route ") }

// Routes returns how many it has.
func (m *Memo) Routes() int { return m.routes.Len() }

type recent[M any] struct {
	value string
	memo  *M
}

// Read takes the next record of a family. It skips a kind that only a later release knows.
// A damaged record is an error, and removes the one that it was to replace.
func (m *Memo) Read(f inet.Family, key string, value []byte) error {
	err := m.read(f, key, value)
	if err != nil {
		_ = m.read(f, key, nil) // a damaged key fails again
		return fmt.Errorf("the record %.100q: %w", key, err)
	}
	return nil
}

func (m *Memo) read(f inet.Family, key string, value []byte) error {
	k := parsedKey{family: f}
	k.split(key)
	var err error
	switch k.words[0] {
	case "global":
		m.pim.Global = pim.GlobalMemo{}
		err = json.Unmarshal(value, &m.pim.Global)
	case "listening":
		err = read(&m.membership.Interfaces, k.words[1], value)
	case "hosting":
		err = read(&m.hosts, k.words[1], value)
	case "routing":
		err = read(&m.pim.Interfaces, k.words[1], value)
	case "autorp":
		err = read(&m.autoRP, k.words[1], value)
	case "group":
		err = readShared(&m.lastGroup, &m.groups, engine.GroupKey{Group: k.addr(1, inet.IsRoutableGroup), Interface: k.words[2]}, value)
	case "route":
		err = readShared(&m.lastRoute, &m.routes, k.channel(), value)
	case "loan":
		err = read(&m.loans, Loan{k.channel(), k.words[3]}, value)
	case "sa":
		err = readShared(&m.lastSource, &m.sourceCache, k.channel(), value)
	case "lhr":
		err = read(&m.pim.LHRs, pim.LHRKey{Channel: k.channel(), LHR: k.addr(3, inet.IsRoutableSource)}, value)
	}
	return errors.Join(k.err, err)
}

// A parsedKey is the words of a record's key. It keeps the last error in reading them.
type parsedKey struct {
	family inet.Family
	words  [4]string // no kind has more; those that are missing are empty
	err    error
}

func (k *parsedKey) split(key string) {
	for n := 0; n < len(k.words) && key != ""; n++ {
		k.words[n], key, _ = strings.Cut(key, " ")
	}
}

func (k *parsedKey) addr(n int, valid func(netip.Addr) bool) netip.Addr {
	a, err := netip.ParseAddr(k.words[n])
	if err != nil || inet.FamilyOf(a) != k.family || !valid(a) {
		k.err = fmt.Errorf("%.100q is not a fitting address", k.words[n])
	}
	return a
}

func (k *parsedKey) channel() inet.Channel {
	anyOrRoutable := func(a netip.Addr) bool { return a.IsUnspecified() || inet.IsRoutableSource(a) }
	return inet.Channel{Group: k.addr(1, inet.IsRoutableGroup), Source: k.addr(2, anyOrRoutable)}
}

// read sets or removes an entry of a map.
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

// readShared is read for a large table, in which equal values that follow each other share one copy.
func readShared[K comparable, M any](last *recent[M], table *table.Table[K, *M], key K, value []byte) error {
	if len(value) == 0 {
		table.Delete(key)
		return nil
	}
	if last.value != string(value) {
		memo := new(M)
		if err := json.Unmarshal(value, memo); err != nil {
			return err
		}
		*last = recent[M]{string(value), memo}
	}
	table.Set(key, last.memo)
	return nil
}
