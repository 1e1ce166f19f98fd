package control

import (
	"reflect"
	"strings"
	"testing"

	"github.com/coppice-net/coppice/internal/released"
	"github.com/coppice-net/coppice/internal/shared/journal"
	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/autorp"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership"
	"github.com/coppice-net/coppice/protocols/membership/host"
	"github.com/coppice-net/coppice/protocols/pim"
)

// asRecords returns what a memo holds, with the keys and values that a [Recorder] would write.
func asRecords(m *Memo) map[string][]byte {
	records := map[string][]byte{"global -": encode(m.pim.Global)}
	for name, memo := range m.membership.Interfaces {
		records["listening "+name] = encode(memo)
	}
	for name, memo := range m.hosts {
		records["hosting "+name] = encode(memo)
	}
	for name, memo := range m.pim.Interfaces {
		records["routing "+name] = encode(memo)
	}
	for name, memo := range m.autoRP {
		records["autorp "+name] = encode(memo)
	}
	for key, memo := range m.groups.All() {
		records["group "+string(appendGroupKey(nil, key))] = encode(memo)
	}
	for channel, memo := range m.routes.All() {
		records["route "+string(appendChannel(nil, channel))] = encode(memo)
	}
	for key, memo := range m.pim.LHRs {
		records["lhr "+string(appendLHRKey(nil, key))] = encode(memo)
	}
	return records
}

// Each record is checked as it is read, since one that a later record replaces may have other fields.
func TestReleasedJournalOpensWhole(t *testing.T) {
	kinds := map[string]bool{}
	released.EachStored(t, "journal", func(t *testing.T, file string) {
		for f := range inet.Families {
			m := NewMemo()
			testkit.Must(t, journal.Read(file, func(fullKey string, value []byte) error {
				key, ofFamily := strings.CutPrefix(fullKey, f.String()+" ")
				if !ofFamily {
					return nil
				}
				testkit.Must(t, m.Read(f, key, value))
				kept := asRecords(m)[key]
				if len(value) > 0 {
					released.WantWhole(t, fullKey, value, kept)
				} else if kept != nil {
					t.Errorf("%s was removed, and is %s", fullKey, kept)
				}
				kinds[f.String()+" "+strings.Fields(key)[0]] = true
				return nil
			}))
		}
	})
	for f := range inet.Families {
		for _, kind := range []string{"global", "listening", "hosting", "routing", "group", "route", "lhr"} {
			if !kinds[f.String()+" "+kind] {
				t.Errorf("no journal has a record %v %s", f, kind)
			}
		}
	}
}

// This covers the fields that are too rare to be in the stored journals.
func TestReleasedFieldsOfRecords(t *testing.T) {
	today := released.List{}
	today.AddType("global", reflect.TypeFor[pim.GlobalMemo]())
	today.AddType("listening", reflect.TypeFor[membership.InterfaceMemo]())
	today.AddType("hosting", reflect.TypeFor[host.InterfaceMemo]())
	today.AddType("routing", reflect.TypeFor[pim.InterfaceMemo]())
	today.AddType("autorp", reflect.TypeFor[autorp.Entry]())
	today.AddType("group", reflect.TypeFor[membership.GroupMemo]())
	today.AddType("route", reflect.TypeFor[pim.RouteMemo]())
	today.AddType("lhr", reflect.TypeFor[pim.LHRMemo]())
	released.Check(t, "journal.txt", today)
}
