package forwarding_test

import (
	"net/netip"
	"strings"
	"testing"

	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
)

// selection reads prefixes, of which the exceptions begin with "!".
func selection(text string) (s forwarding.Selection) {
	for word := range strings.FieldsSeq(text) {
		if prefix, except := strings.CutPrefix(word, "!"); except {
			s.Except = append(s.Except, netip.MustParsePrefix(prefix))
		} else {
			s.Prefixes = append(s.Prefixes, netip.MustParsePrefix(word))
		}
	}
	return s
}

var edge = forwarding.Boundary{TTLThreshold: 16, Rules: []forwarding.BoundaryRule{
	{Groups: selection("239.0.0.0/8 224.0.0.0/16 ff05::/16 !239.1.0.0/16")},
	{Groups: selection("232.0.0.0/8"), Sources: selection("10.0.0.0/8 !10.9.0.0/16"), Direction: forwarding.Outbound},
	{Groups: selection("233.0.0.0/8"), Sources: selection("0.0.0.0/0"), Direction: forwarding.Inbound},
	{Groups: selection("234.0.0.0/8"), Sources: selection("!192.0.2.0/24")},
}}

func TestBoundaryStopsChannels(t *testing.T) {
	for _, c := range []struct {
		source, group string
		in, out       bool
	}{
		{"10.0.0.1", "239.255.255.250", true, true},
		{"0.0.0.0", "239.255.255.250", true, true},
		{"2001:db8::1", "ff05::c", true, true},
		{"2001:db8::1", "ff0e::c", false, false},
		{"10.0.0.1", "239.1.0.1", false, false},
		{"10.0.0.1", "224.0.0.13", false, false},
		{"10.0.0.1", "224.0.1.39", true, true},
		{"10.0.0.1", "232.0.0.1", false, true},
		{"10.9.0.1", "232.0.0.1", false, false},
		{"0.0.0.0", "232.0.0.1", false, false},
		{"0.0.0.0", "233.0.0.1", true, false},
		{"0.0.0.0", "234.0.0.1", false, false},
		{"192.0.2.1", "234.0.0.1", false, false},
		{"192.0.3.1", "234.0.0.1", true, true},
	} {
		channel := inet.Channel{Source: netip.MustParseAddr(c.source), Group: netip.MustParseAddr(c.group)}
		in, out := edge.Stops(channel, forwarding.Inbound), edge.Stops(channel, forwarding.Outbound)
		if in != c.in || out != c.out {
			t.Errorf("%v is stopped inbound: %v, outbound: %v", channel, in, out)
		}
	}
}

func TestBoundaryStopsOnlyWholeRanges(t *testing.T) {
	for groups, want := range map[string]bool{
		"239.255.0.0/16": true, "233.0.0.0/8": true, "ff05::/32": true,
		"239.0.0.0/8": false, "224.0.0.0/4": false, "234.0.0.0/8": false, "ff00::/8": false,
	} {
		if got := edge.StopsRange(netip.MustParsePrefix(groups), forwarding.Inbound); got != want {
			t.Errorf("%s is stopped: %v", groups, got)
		}
	}
}

func TestTTLMustExceedTheThreshold(t *testing.T) {
	if !edge.StopsTTL(16) || edge.StopsTTL(17) || (forwarding.Boundary{}).StopsTTL(0) {
		t.Error("only a TTL up to a set threshold is to be stopped")
	}
}
