package config_test

import (
	"fmt"
	"net/netip"
	"strings"
	"testing"

	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/msdp"
)

const withMSDP = `network-instances: {network-instance: [{name: DEFAULT, protocols: {protocol: [
  {identifier: PIM, name: DEFAULT, pim: {global: {msdp: {config: {%s}, peers: {peer: [%s]}}}}}]}}]}`

func TestMSDPsDefaultsAreTheEngines(t *testing.T) {
	file, err := read(t, fmt.Sprintf(withMSDP, "", "config: {address: 192.0.2.1, local-address: 192.0.2.2}"))
	want := msdp.DefaultConfig()
	want.SSM = nil // the control plane adds PIM's
	want.Peers = map[netip.Addr]msdp.PeerConfig{netip.MustParseAddr("192.0.2.1"): msdp.DefaultPeerConfig(netip.MustParseAddr("192.0.2.2"))}
	equal(t, convert(t, file, err).Families[inet.IPv4].MSDP, want)
}

func TestAMeshGroupOriginatesWithItsOwnAddress(t *testing.T) {
	const peers = `config: {address: 192.0.2.1, local-address: 192.0.2.7},
    config: {address: 192.0.2.2, local-address: 192.0.2.9, mesh-group: a},
    config: {address: 192.0.2.3, local-address: 192.0.2.8, mesh-group: b}`
	for global, want := range map[string]string{"": "192.0.2.8", "originator-id: 192.0.2.99": "192.0.2.99"} {
		file, err := read(t, fmt.Sprintf(withMSDP, global, peers))
		equal(t, convert(t, file, err).Families[inet.IPv4].MSDP.Originator.String(), want)
	}
}

func TestMistakesInMSDPAreNamed(t *testing.T) {
	const sound = "address: 192.0.2.1, local-address: 192.0.2.2"
	for _, c := range []struct{ global, peer, want string }{
		{"", "config: {address: 192.0.2.1}", "local-address: this must be set"},
		{"", "config: {address: 192.0.2.1, local-address: 192.0.2.1}", "the peer's own address"},
		{"", "config: {address: 239.1.1.1, local-address: 192.0.2.2}", "239.1.1.1 is not a global IPv4 address"},
		{"originator-id: 192.0.2.1", "config: {" + sound + "}", "each router needs its own"},
		{"", "config: {" + sound + ", hold-time: 60}", "longer than the keepalive-interval of 1m0s"},
		{"", "config: {" + sound + ", password: " + strings.Repeat("é", 41) + "}", "password: the secret is longer than 80 octets"},
		{"", "config: {" + sound + ", password: (hidden)}", "give the secret itself"},
		{"", "config: {" + sound + "}, filter-in: {config: {except-groups: 10.0.0.0/8}}", "10.0.0.0/8 is not a range of groups"},
		{"", "config: {" + sound + "}, filter-out: {config: {sources: 239.0.0.0/8}}", "239.0.0.0/8 is a range of groups"},
	} {
		if _, err := read(t, fmt.Sprintf(withMSDP, c.global, "{"+c.peer+"}")); err == nil || !strings.Contains(err.Error(), c.want) {
			t.Errorf("got %v, want %q", err, c.want)
		}
	}
}
