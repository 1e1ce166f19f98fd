package wire_test

import (
	"bytes"
	"errors"
	"fmt"
	"slices"
	"testing"

	"pgregory.net/rapid"

	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/lacp/wire"
	"github.com/coppice-net/coppice/protocols/lag"
)

func TestMain(m *testing.M) { testkit.Main(m) }

func drawMessage(t *rapid.T) wire.Message {
	if rapid.IntRange(0, 4).Draw(t, "kind") == 0 {
		return rapid.Make[wire.Marker]().Draw(t, "marker")
	}
	p := rapid.Make[wire.PDU]().Draw(t, "pdu")
	if p.Version < 2 || p.Algorithm == 0 {
		p.Conversations, p.Long = wire.Conversations{}, false
	}
	if !p.Long {
		p.Carried = wire.Carried{}
	}
	return p
}

func TestRoundTrip(t *testing.T) {
	rapid.Check(t, func(t *rapid.T) {
		m := drawMessage(t)
		if got, err := wire.Decode(m.Encode()); got != m || len(m.Encode()) < 110 {
			t.Fatalf("got %+v, %v", got, err)
		}
	})
}

func TestLongPDULayout(t *testing.T) {
	p := wire.PDU{Version: 2, Long: true, Conversations: wire.Conversations{Algorithm: lag.CVID, Link: 7}, Carried: wire.Carried{Isolated: true}}
	p.Carried.Mask.Add(1024 + 9)
	var tlvs []string
	values := map[byte][]byte{}
	for b := p.Encode()[2:]; b[0] != 0; b = b[b[1]:] {
		tlvs, values[b[0]] = append(tlvs, fmt.Sprint(b[0], ":", b[1])), b[2:b[1]]
	}
	if got := fmt.Sprint(tlvs); got != "[1:20 2:20 3:16 4:6 5:20 6:131 7:130 8:130 9:130 10:18]" {
		t.Error("the TLVs are", got)
	}
	if !bytes.Equal(values[4], []byte{0, 0x80, 0xc2, 1}) || values[5][1] != 7 || values[6][0] != 2 || values[7][1] != 2 {
		t.Error("the values are", values)
	}
}

func TestFaultsAreToldApart(t *testing.T) {
	good := wire.PDU{Version: 1}.Encode()
	for name, c := range map[string]struct {
		frame []byte
		want  error
	}{
		"cut short":             {good[:50], inet.DropMalformed},
		"a wrong length":        {slices.Concat(good[:3], []byte{19}, good[4:]), inet.DropMalformed},
		"a marker of no type":   {slices.Concat([]byte{2, 1, 3, 16}, good), inet.DropMalformed},
		"another slow protocol": {slices.Concat([]byte{3}, good), inet.DropUnsupported},
		"a later version":       {slices.Concat([]byte{1, 9}, good[2:58], []byte{77, 200, 1}), nil},
	} {
		if _, err := wire.Decode(c.frame); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestCaptureReadsAsTsharkReadsIt(t *testing.T) {
	file := testkit.Captures(t, "lacp.pcap")[0]
	var fields []string
	for _, end := range []string{"actor", "partner"} {
		for _, field := range []string{"sys_priority", "sysid", "key", "port_priority", "port", "state"} {
			fields = append(fields, "lacp."+end+"."+field)
		}
	}
	theirs := testkit.Tshark(t, file, fields...)
	for n, frame := range testkit.Frames(t, file) {
		m, err := wire.Decode(frame.Data[14:])
		testkit.Must(t, err)
		p, _ := m.(wire.PDU)
		var got, want string
		for _, i := range []wire.Info{p.Actor, p.Partner} {
			got += fmt.Sprintf("%d %v %d %d %d 0x%02x ", i.System.Priority, i.System.MAC, i.Key, i.Port.Priority, i.Port.Number, uint8(i.State))
		}
		for _, field := range fields {
			want += theirs[n][field] + " "
		}
		if got != want || !bytes.Equal(p.Encode(), frame.Data[14:]) {
			t.Errorf("frame %d: got %s, want %s; it encodes as %x", n+1, got, want, p.Encode())
		}
	}
}

func FuzzDecode(f *testing.F) {
	for seed := range 10 {
		f.Add(rapid.Custom(drawMessage).Example(seed).Encode())
	}
	f.Fuzz(func(t *testing.T, frame []byte) {
		if m, err := wire.Decode(frame); err == nil {
			if again, err := wire.Decode(m.Encode()); again != m {
				t.Errorf("%+v became %+v, %v", m, again, err)
			}
		}
	})
}
