package control

// Recording a control plane's whole state again, after the journal was lost. The memos come
// from the engines' own tables, so there is no second copy of them.

import (
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership"
	"github.com/coppice-net/coppice/protocols/pim"
	"github.com/coppice-net/coppice/protocols/proxy"
)

// Rewrite puts every record that the calls of [Recorder.Write] have left standing. It calls
// step after each entry, and gives up if that returns false. During a step the plane may
// take any number of turns, if their output is written as ever.
func (r *Recorder) Rewrite(p *Plane, step func() bool) (whole bool) {
	return rewriteNamed(r, "global", r.global, step) &&
		rewriteNamed(r, "listening", r.listening, step) &&
		rewriteNamed(r, "hosting", r.hosting, step) &&
		rewriteNamed(r, "routing", r.routing, step) &&
		rewriteNamed(r, "autorp", r.autoRP, step) &&
		r.rewriteGroups(p, step) &&
		r.rewriteSourceCache(p, step) &&
		r.rewriteLoans(p, step) &&
		r.rewriteRoutes(p, step) &&
		r.rewriteProxyRoutes(p, step)
}

func rewriteNamed[M any](r *Recorder, kind string, memos map[string]*M, step func() bool) bool {
	for name, memo := range memos {
		r.key = append(r.startKey(kind), name...)
		r.put(r.key, encode(memo))
		if !step() {
			return false
		}
	}
	return true
}

// rewriter returns a function that puts one record, unless its state is nil. It encodes a
// state only once for the neighbouring entries that share it.
func rewriter[K comparable, S, M any](r *Recorder, kind string, appendKey func([]byte, K) []byte, memo func(*S) M) func(K, *S) {
	var last *S
	var value []byte
	return func(key K, state *S) {
		if state == nil {
			return
		}
		if state != last {
			value = encode(memo(state))
			last = state
		}
		r.key = appendKey(r.startKey(kind), key)
		r.put(r.key, value)
	}
}

func (r *Recorder) rewriteGroups(p *Plane, step func() bool) bool {
	put := rewriter(r, "group", appendGroupKey, (*membership.GroupState).Memo)
	for key, state := range p.membership.Groups() {
		put(key, state)
		if !step() {
			return false
		}
	}
	return true
}

// rewriteRoutes leaves out a route that is passing to the proxy, which may have replaced its record.
func (r *Recorder) rewriteRoutes(p *Plane, step func() bool) bool {
	putRoute := rewriter(r, "route", appendChannel, itself[pim.RouteMemo])
	putLHR := rewriter(r, "lhr", appendLHRKey, (*pim.LHRState).Memo)
	for c, memo := range p.pim.RouteMemos() {
		if !p.proxies(c) {
			putRoute(c, memo)
		}
		for addr, state := range p.pim.LHRs(c) {
			putLHR(pim.LHRKey{Channel: c, LHR: addr}, state)
			if !step() {
				return false
			}
		}
		if !step() {
			return false
		}
	}
	return true
}

func (r *Recorder) rewriteProxyRoutes(p *Plane, step func() bool) bool {
	put := rewriter(r, "route", appendChannel, itself[proxy.RouteMemo])
	for c, memo := range p.proxy.RouteMemos() {
		if p.proxies(c) {
			put(c, memo)
		}
		if !step() {
			return false
		}
	}
	return true
}

func (p *Plane) proxies(c inet.Channel) bool { return p.config.PIM.Proxied.Contains(c.Group) }
