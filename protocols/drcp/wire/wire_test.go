package wire_test

import (
	"encoding/binary"
	"errors"
	"fmt"
	"reflect"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/drcp/wire"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/lag"
)

func TestMain(m *testing.M) { testkit.Main(m) }

func drawMessage(t *rapid.T) wire.Message {
	if rapid.IntRange(0, 4).Draw(t, "kind") == 0 {
		c := rapid.Make[wire.Copy]().Draw(t, "copy")
		c.Packet = append(c.Packet, 1)
		return c
	}
	p := rapid.Make[wire.PDU]().Draw(t, "pdu")
	p.Number, p.NeighborNumber, p.Method = p.Number&3, p.NeighborNumber&3, p.Method%(lag.ByPseudowire+1)
	if p.Method < lag.ByTag {
		p.IPLDigest, p.NetworkDigest = lag.Digest{}, lag.Digest{}
	}
	for _, s := range []*wire.System{&p.Home, &p.Other} {
		s.Ports = append([]lag.Port(nil), s.Ports[:min(len(s.Ports), lag.MaxMembers)]...)
	}
	p.Neighbor = (wire.System{Key: p.Neighbor.Key, Gateway: p.Neighbor.Gateway})
	if p.Other.Key == 0 {
		p.Other = wire.System{}
	}
	return p
}

func TestRoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m := drawMessage(t)
		if got, err := wire.Decode(m.Encode()); !reflect.DeepEqual(got, m) {
			t.Fatalf("got %+v, %v", got, err)
		}
	})
}

func fullest() wire.PDU {
	s := wire.System{Key: 1, AggregatorState: lag.AggregatorState{Ports: make([]lag.Port, lag.MaxMembers)}}
	return wire.PDU{Settings: wire.Settings{Number: 2, NeighborNumber: 3, LoopBreak: true, Method: lag.ByITag}, Home: s, Neighbor: s, Other: s}
}

func TestLayout(t *testing.T) {
	frame := fullest().Encode()
	var tlvs []string
	for b := frame[2:]; len(b) > 0; {
		head := binary.BigEndian.Uint16(b)
		tlvs, b = append(tlvs, fmt.Sprint(head>>10, ":", head&0x3ff)), b[2+head&0x3ff:]
	}
	if got := fmt.Sprint(tlvs); got != "[1:16 2:43 3:1 4:260 5:260 6:260 16:4 17:32 18:339 0:0]" {
		t.Error("the TLVs are", got)
	}
	if topology := frame[2+18+2]; topology != 0b0110_1110 || len(frame) > 1280 {
		t.Errorf("the topology is %08b, and the length %d", topology, len(frame))
	}
}

func TestUnknownTLVsAreSkippedAndShortOnesRefused(t *testing.T) {
	good := fullest().Encode()
	want, _ := wire.Decode(good)
	strange := slices.Concat(good[:2], []byte{7 << 2, 2, 9, 9, 63 << 2, 0, 18 << 2, 3, 0, 0x80, 0xc2}, good[2:])
	if got, err := wire.Decode(strange); !reflect.DeepEqual(got, want) {
		t.Errorf("got %+v, %v", got, err)
	}
	for _, length := range []int{2, 30, 100, len(good) - 3} {
		if _, err := wire.Decode(good[:length]); !errors.Is(err, inet.DropMalformed) {
			t.Errorf("%d octets: got %v", length, err)
		}
	}
}

func FuzzDecode(f *testing.F) {
	for seed := range 10 {
		f.Add(rapid.Custom(drawMessage).Example(seed).Encode())
	}
	f.Fuzz(func(t *testing.T, frame []byte) {
		if m, err := wire.Decode(frame); err == nil {
			if again, err := wire.Decode(m.Encode()); !reflect.DeepEqual(again, m) {
				t.Errorf("%+v became %+v, %v", m, again, err)
			}
		}
	})
}
