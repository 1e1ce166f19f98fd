package forward

import (
	"net/netip"
	"slices"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
)

// flagsOf returns the flags of bpf/maps.h that stand for an entry.
func flagsOf(e *forwarding.Entry) (flags bpfFlag) {
	set := func(flag bpfFlag, on bool) {
		if on {
			flags |= flag
		}
	}
	set(bpfFlagMERGE, e.Second.Merge)
	set(bpfFlagACCEPT, e.Second.Accept)
	set(bpfFlagSUCCESSOR, e.Second.Successor)
	set(bpfFlagORDERED, e.Second.Ordered)
	set(bpfFlagBY_REGISTER, e.Incoming == engine.RegisterTunnel || e.Second.Interface == engine.RegisterTunnel)
	set(bpfFlagREPORT_SECOND, e.Second.Report)
	set(bpfFlagREPORT, e.Report)
	set(bpfFlagREGISTER, e.Register)
	set(bpfFlagFORWARD_AND_REPORT, e.Sources == forwarding.ForwardAndReportSources)
	set(bpfFlagFORWARD_SOURCES, e.Sources == forwarding.ForwardSources)
	set(bpfFlagRESERVED, e.Reserved)
	set(bpfFlagSTANDBY, len(e.Standby) > 0)
	set(bpfFlagTRANSLATED, slices.Contains(e.Outgoing, engine.Translator))
	return flags
}

const (
	fromNowhere = uint16(bpfIncomingFROM_NOWHERE)
	fromLocal   = uint16(bpfIncomingFROM_LOCAL)
)

func (r bpfRoute) has(flag bpfFlag) bool { return bpfFlag(r.Flags)&flag != 0 }

func keyOf(c routeKey) bpfChannel {
	key := bpfChannel{Group: c.Group.As16(), Instance: c.in.number}
	if !c.IsAnySource() {
		key.Source = c.Source.As16()
	}
	return key
}

func (key bpfChannel) channel() inet.Channel {
	c := inet.Channel{Source: netip.AddrFrom16(key.Source), Group: netip.AddrFrom16(key.Group)}
	if key.Source == [16]byte{} {
		return inet.AnySource(c.Group.Unmap())
	}
	if c.Group.Is4In6() {
		return inet.Channel{Source: c.Source.Unmap(), Group: c.Group.Unmap()}
	}
	return c
}
