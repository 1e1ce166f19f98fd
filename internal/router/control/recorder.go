package control

import (
	"encoding/json"
	"reflect"

	"github.com/coppice-net/coppice/protocols/autorp"
	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership"
	"github.com/coppice-net/coppice/protocols/membership/host"
	"github.com/coppice-net/coppice/protocols/msdp"
	"github.com/coppice-net/coppice/protocols/pim"
	"github.com/coppice-net/coppice/protocols/proxy"
)

// A Recorder turns one control plane's output into records for the journal, from which
// the next daemon goes on. A record's key is a kind and some words. Its value is JSON,
// or nil to remove the record. [Memo] reads them back.
type Recorder struct {
	put func(key, value []byte)
	key []byte

	// These states are published whenever a counter changes, and their memos seldom
	// differ. So the last memo of each is kept, by name.
	global    map[string]*pim.GlobalMemo
	listening map[string]*membership.InterfaceMemo
	hosting   map[string]*host.InterfaceMemo
	routing   map[string]*pim.InterfaceMemo
	autoRP    map[string]*autorp.Entry
}

// NewRecorder returns one that calls put, which must not keep its arguments.
func NewRecorder(put func(key, value []byte)) *Recorder {
	return &Recorder{
		put:       put,
		global:    map[string]*pim.GlobalMemo{},
		listening: map[string]*membership.InterfaceMemo{},
		hosting:   map[string]*host.InterfaceMemo{},
		routing:   map[string]*pim.InterfaceMemo{},
		autoRP:    map[string]*autorp.Entry{},
	}
}

// Write records the output of a Flush.
func (r *Recorder) Write(out *Output) {
	if out.Global != nil {
		global := []engine.Change[string, pim.GlobalState]{{Key: "-", State: out.Global}}
		writeIfChanged(r, "global", r.global, global, (*pim.GlobalState).Memo)
	}
	writeIfChanged(r, "listening", r.listening, out.Listening, (*membership.InterfaceState).Memo)
	writeIfChanged(r, "hosting", r.hosting, out.Hosting, (*host.InterfaceState).Memo)
	writeIfChanged(r, "routing", r.routing, out.Routing, (*pim.InterfaceState).Memo)
	r.writeAutoRP(out.AutoRP.Entries)
	write(r, "group", out.Groups, appendGroupKey, (*membership.GroupState).Memo)
	write(r, "route", out.RouteMemos, appendChannel, itself[pim.RouteMemo])
	write(r, "route", out.ProxyMemos, appendChannel, itself[proxy.RouteMemo])
	write(r, "loan", out.LoanMemos, appendLoan, itself[LoanMemo])
	write(r, "sa", out.MSDP.Entries, appendChannel, itself[msdp.EntryState])
	write(r, "lhr", out.LHRs, appendLHRKey, (*pim.LHRState).Memo)
}

func itself[M any](memo *M) *M { return memo }

func appendGroupKey(b []byte, k engine.GroupKey) []byte {
	b = append(k.Group.AppendTo(b), ' ')
	return append(b, k.Interface...)
}

func appendChannel(b []byte, c inet.Channel) []byte {
	b = append(c.Group.AppendTo(b), ' ')
	return c.Source.AppendTo(b)
}

func appendLHRKey(b []byte, k pim.LHRKey) []byte {
	b = append(appendChannel(b, k.Channel), ' ')
	return k.LHR.AppendTo(b)
}

// startKey returns a buffer with the first word of a key.
func (r *Recorder) startKey(kind string) []byte { return append(append(r.key[:0], kind...), ' ') }

// write encodes a state only once for all the entries of a burst, which share it.
func write[K comparable, S, M any](r *Recorder, kind string, changes []engine.Change[K, S], appendKey func([]byte, K) []byte, memo func(*S) M) {
	var last *S
	var value []byte
	for _, c := range changes {
		if c.State == nil {
			value = nil
		} else if c.State != last {
			value = encode(memo(c.State))
		}
		last = c.State
		r.key = appendKey(r.startKey(kind), c.Key)
		r.put(r.key, value)
	}
}

func writeIfChanged[S, M any](r *Recorder, kind string, last map[string]*M, changes []engine.Change[string, S], memo func(*S) M) {
	for _, c := range changes {
		var next *M
		if c.State != nil {
			next = new(memo(c.State))
		}
		if reflect.DeepEqual(next, last[c.Key]) {
			continue
		}
		r.key = append(r.startKey(kind), c.Key...)
		if next == nil {
			delete(last, c.Key)
			r.put(r.key, nil)
		} else {
			last[c.Key] = next
			r.put(r.key, encode(next))
		}
	}
}

func encode[M any](memo M) []byte {
	value, _ := json.Marshal(memo) //nolint:errchkjson // no memo has a type that can fail
	return value
}
