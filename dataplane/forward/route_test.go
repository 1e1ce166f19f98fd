package forward

import (
	"net/netip"
	"testing"

	"github.com/coppice-net/coppice/protocols/inet"
)

func TestAKeyGivesItsChannelBack(t *testing.T) {
	for source, group := range map[string]string{"10.0.0.1": "232.1.1.1", "0.0.0.0": "239.1.1.1", "2001:db8::1": "ff3e::1", "::": "ff0e::1"} {
		c := inet.Channel{Source: netip.MustParseAddr(source), Group: netip.MustParseAddr(group)}
		if got := keyOf(routeKey{c, &instance{}}).channel(); got != c {
			t.Errorf("%v,%v came back as %v,%v", c.Source, c.Group, got.Source, got.Group)
		}
	}
}
