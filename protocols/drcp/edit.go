package drcp

import (
	"crypto/md5"
	"encoding/binary"
	"reflect"

	"github.com/coppice-net/coppice/protocols/drcp/wire"
	"github.com/coppice-net/coppice/protocols/internal/octets"
	"github.com/coppice-net/coppice/protocols/lag"
)

// The systems of a live portal are edited one after the other, so the Receive machine
// tolerates a mismatch for a time. Two systems that forwarded by different lists would make
// a loop. So an edited system announces its new settings, but forwards by the old ones until
// no system in its view has a mismatch. Each IPP also announces a digest of the settings in
// force, and no view is agreed while those differ on some IPL.

// forwarding is the part of the settings that decides a frame's gateway.
type forwarding struct {
	gatewayAlgorithm lag.Algorithm
	gateways         lag.Lists
	services         lag.Services
}

func (c *Config) forwarding() forwarding {
	return forwarding{c.GatewayAlgorithm, c.Gateways, c.Services}
}

// sameConversations reports whether each frame keeps its gateway conversation.
func (f *forwarding) sameConversations(next *forwarding) bool {
	sameServices := f.gatewayAlgorithm != lag.ISID || reflect.DeepEqual(f.services, next.services)
	return f.gatewayAlgorithm == next.gatewayAlgorithm && sameServices
}

// forwardingDigest covers all that decides where a frame goes. It is never zero.
func forwardingDigest(s *wire.Settings) uint64 {
	b := octets.Append32(nil, uint32(s.GatewayAlgorithm), uint32(s.PortAlgorithm), uint32(s.Method))
	for _, digest := range []lag.Digest{s.GatewayDigest, s.PortDigest, s.ServiceDigest, s.IPLDigest, s.NetworkDigest} {
		b = append(b, digest[:]...)
	}
	sum := md5.Sum(b)
	return binary.BigEndian.Uint64(sum[:]) | 1
}

// EditPending reports whether the last settings are not in force yet, since some system of
// the portal has others. It follows [Engine.Settle].
func (e *Engine) EditPending() bool { return e.editPending }

// applyEdit puts the settings in force. What they give a new meaning stops until all
// systems have done the same. It reports whether any frame may go another way.
func (e *Engine) applyEdit() (changed bool) {
	next := e.config.forwarding()
	if !e.inForce.sameConversations(&next) {
		clear(e.gateways[:])
	}
	e.inForce = next
	for _, i := range e.ipps {
		if !reflect.DeepEqual(i.sharing, i.config.Sharing) {
			i.use = lag.Closed
		}
		i.sharing = i.config.Sharing
		digest := forwardingDigest(&i.settings)
		changed = changed || digest != i.inForce
		i.inForce = digest
	}
	e.editPending = false
	e.gatewaysStale = true
	return changed
}

// neighborsForwardAsWeDo takes a neighbour that does not say, as an earlier release does
// not, to forward by the settings that it announces.
func (e *Engine) neighborsForwardAsWeDo(v *view) bool {
	for _, i := range e.ipps {
		if !i.hasNeighbor() || !v.has(i.config.Neighbor) {
			continue
		}
		theirs := i.heard.InForce
		if theirs == 0 {
			theirs = forwardingDigest(&i.heard.Settings)
		}
		if theirs != i.inForce {
			return false
		}
	}
	return true
}
