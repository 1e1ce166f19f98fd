package wire_test

import (
	"encoding/hex"
	"errors"
	"net/netip"
	"testing"
	"time"

	"pgregory.net/rapid"

	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/bfd/wire"
	"github.com/coppice-net/coppice/protocols/inet"
)

func TestMain(m *testing.M) { testkit.Main(m) }

func datagram(p wire.Packet) inet.Datagram {
	return p.Datagram(netip.MustParseAddrPort("192.0.2.1:49152"), netip.MustParseAddr("192.0.2.2"))
}

func drawPacket(t *rapid.T) wire.Packet {
	interval := func() time.Duration { return time.Duration(rapid.Uint32().Draw(t, "interval")) * time.Microsecond }
	return wire.Packet{
		Diagnostic:        wire.Diagnostic(rapid.Uint8Max(31).Draw(t, "diagnostic")),
		State:             wire.State(rapid.Uint8Max(3).Draw(t, "state")),
		Flags:             wire.Flags(rapid.Uint8Max(63).Draw(t, "flags")) &^ (wire.Multipoint | wire.Authenticated),
		DetectMult:        rapid.Uint8Min(1).Draw(t, "multiplier"),
		MyDiscriminator:   rapid.Uint32Min(1).Draw(t, "mine"),
		YourDiscriminator: rapid.Uint32Min(1).Draw(t, "yours"),
		DesiredMinTx:      interval(),
		RequiredMinRx:     interval(),
		RequiredMinEchoRx: interval(),
	}
}

func TestRoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		p := drawPacket(t)
		if got, err := wire.Decode(datagram(p)); got != p {
			t.Fatalf("got %+v, %v", got, err)
		}
	})
}

var sample = wire.Packet{
	Diagnostic: wire.NeighborSignaledDown, State: wire.Up, Flags: wire.Poll | wire.ControlPlaneIndependent, DetectMult: 5,
	MyDiscriminator: 1, YourDiscriminator: 2, DesiredMinTx: 50 * time.Millisecond, RequiredMinRx: time.Second,
}

// RFC 5880 §4.1.
func TestLayout(t *testing.T) {
	b := sample.Encode()
	if got := hex.EncodeToString(b[:]); got != "23e80518"+"00000001"+"00000002"+"0000c350"+"000f4240"+"00000000" {
		t.Error("got", got)
	}
}

// RFC 5880 §6.8.6 and RFC 5881 §5.
func TestFaultsAreToldApart(t *testing.T) {
	const udp = 8
	for name, c := range map[string]struct {
		spoil func(*inet.Datagram)
		want  error
	}{
		"from afar":               {func(d *inet.Datagram) { d.TTL = 254 }, inet.DropTTL},
		"to the Echo port":        {func(d *inet.Datagram) { d.Payload[3]++ }, inet.DropDestination},
		"a fragment":              {func(d *inet.Datagram) { d.Fragment = true }, inet.DropMalformed},
		"cut short":               {func(d *inet.Datagram) { d.Payload = d.Payload[:udp+23] }, inet.DropMalformed},
		"version 0":               {func(d *inet.Datagram) { d.Payload[udp] = 0 }, inet.DropVersion},
		"multipoint":              {func(d *inet.Datagram) { d.Payload[udp+1] |= 1 }, inet.DropUnsupported},
		"no room to authenticate": {func(d *inet.Datagram) { d.Payload[udp+1] |= 4 }, inet.DropMalformed},
		"no multiplier":           {func(d *inet.Datagram) { d.Payload[udp+2] = 0 }, inet.DropMalformed},
		"too short a length":      {func(d *inet.Datagram) { d.Payload[udp+3] = 23 }, inet.DropMalformed},
		"too long a length":       {func(d *inet.Datagram) { d.Payload[udp+3] = 25 }, inet.DropMalformed},
		"no discriminator":        {func(d *inet.Datagram) { d.Payload[udp+7] = 0 }, inet.DropMalformed},
		"up with nobody":          {func(d *inet.Datagram) { d.Payload[udp+11] = 0 }, inet.DropMalformed},
		"padded":                  {func(d *inet.Datagram) { d.Payload = append(d.Payload, 0, 0) }, nil},
	} {
		d := datagram(sample)
		c.spoil(&d)
		if _, err := wire.Decode(d); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func FuzzDecode(f *testing.F) {
	for seed := range 10 {
		f.Add(datagram(rapid.Custom(drawPacket).Example(seed)).Payload)
	}
	f.Fuzz(func(t *testing.T, payload []byte) {
		if p, err := wire.Decode(inet.Datagram{Protocol: inet.UDP, TTL: wire.TTL, Payload: payload}); err == nil {
			p.Flags &^= wire.Authenticated
			if again, err := wire.Decode(datagram(p)); again != p {
				t.Errorf("%+v became %+v, %v", p, again, err)
			}
		}
	})
}
