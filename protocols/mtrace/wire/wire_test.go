package wire_test

import (
	"bytes"
	"encoding/hex"
	"errors"
	"net/netip"
	"reflect"
	"strings"
	"testing"
	"time"

	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/mtrace/wire"
)

var addr = netip.MustParseAddr

func octets(words ...string) []byte {
	b, err := hex.DecodeString(strings.ReplaceAll(strings.Join(words, ""), " ", ""))
	if err != nil {
		panic(err)
	}
	return b
}

// No decoder at hand knows Mtrace2, so these are worked out from the figures of RFC 8487 §3.2.
const (
	header4 = "0014 20  e8010101  0a000102  0a000302  1234 c350" // after the type
	block4  = "04 0034 00  11223344  0a000201  0a000301  0a000202" +
		"0000000100000002  0000000000000003  ffffffffffffffff  000d 0008  10 00 98 07"
	header6 = "0038 ff  ff3e0000000000000000000080000001  00000000000000000000000000000000  20010db8000300000000000000000002  0001 0002"
	block6  = "04 0050 00  11223344  00000005  00000006  20010db8000300000000000000000001  fe800000000000000000000000000002" +
		"0000000000000001  0000000000000002  0000000000000003  000e 0009  0001 ff 81"
	extension = "06 0008 01  0102 0304"
	returned  = "05 0008 00  0001 001b"
)

var figures = []struct {
	name    string
	octets  []byte
	message wire.Message
}{
	{"a Query", octets("01", header4), wire.Message{Type: wire.Query, Header: v4}},
	{"an IPv4 Request", octets("02", header4, extension, block4, returned), wire.Message{
		Type: wire.Request, Header: v4, Extensions: []wire.Extension{{Transitive: true, Type: 0x102, Value: []byte{3, 4}}},
		Blocks: []wire.Block{{
			Arrival: 0x11223344, Incoming: addr("10.0.2.1"), Outgoing: addr("10.0.3.1"), Upstream: addr("10.0.2.2"),
			Input: 1<<32 + 2, Output: 3, Packets: wire.NoCount, Unicast: wire.OSPF, Multicast: wire.PIMSparse,
			Threshold: 16, Aggregate: true, SourceBits: 24, Code: wire.NotForwarding, Augments: []wire.Augment{wire.ReturnedBlocks(27)},
		}},
	}},
	{"an IPv4 Reply on group state", octets("03", header4, "04 0034 00", strings.Repeat("00", 44), "00 00 7f 08"), wire.Message{
		Type: wire.Reply, Header: v4, Blocks: []wire.Block{{SourceBits: wire.GroupState, Code: wire.ReachedRP}},
	}},
	{"an IPv6 Reply", octets("03", header6, block6), wire.Message{
		Type:   wire.Reply,
		Header: wire.Header{Hops: 255, Group: addr("ff3e::8000:1"), Source: wire.Any(inet.IPv6), Client: netip.MustParseAddrPort("[2001:db8:3::2]:2"), QueryID: 1},
		Blocks: []wire.Block{{
			Arrival: 0x11223344, IncomingID: 5, OutgoingID: 6, Local: addr("2001:db8:3::1"), Upstream: addr("fe80::2"),
			Input: 1, Output: 2, Packets: 3, Unicast: wire.BGP, Multicast: wire.PIMDense, Aggregate: true, SourceBits: wire.GroupState, Code: wire.NoSpace,
		}},
	}},
}

var v4 = wire.Header{Hops: 32, Group: addr("232.1.1.1"), Source: addr("10.0.1.2"), Client: netip.MustParseAddrPort("10.0.3.2:50000"), QueryID: 0x1234}

func TestMessagesAreAsInTheFigures(t *testing.T) {
	for _, c := range figures {
		if got := wire.Encode(c.message); !bytes.Equal(got, c.octets) {
			t.Errorf("%s is\n% x, and not\n% x", c.name, got, c.octets)
		}
		got, err := wire.Decode(c.message.Family(), c.octets)
		if err != nil || !reflect.DeepEqual(got, c.message) {
			t.Errorf("%s decodes to %+v, %v", c.name, got, err)
		}
	}
}

func TestBadMessagesAreRefused(t *testing.T) {
	query := func(group, source, client string) []byte {
		return octets("01 0014 20", group, source, client, "1234 c350")
	}
	for name, c := range map[string]struct {
		octets []byte
		want   inet.Drop
	}{
		"nothing":                  {nil, inet.DropMalformed},
		"a short header":           {octets("01", header4)[:19], inet.DropMalformed},
		"the other family":         {octets("01", header6), inet.DropMalformed},
		"a block first":            {octets(block4), inet.DropUnsupported},
		"an unknown TLV":           {octets("02", header4, block4, "07 0004 00"), inet.DropUnsupported},
		"a TLV of no length":       {octets("02", header4, "04 0000 00"), inet.DropMalformed},
		"a length of half a word":  {octets("01", header4, "06 0006 01 0102"), inet.DropMalformed},
		"a block of another size":  {octets("02", header4, block6), inet.DropMalformed},
		"a Query with a block":     {octets("01", header4, block4), inet.DropMalformed},
		"an augment with no block": {octets("02", header4, returned), inet.DropMalformed},
		"any source of any group":  {query("ffffffff", "ffffffff", "0a000302"), inet.DropBadAddress},
		"a unicast group":          {query("0a000001", "0a000102", "0a000302"), inet.DropBadAddress},
		"a multicast source":       {query("e8010101", "e8010101", "0a000302"), inet.DropBadAddress},
		"a multicast client":       {query("e8010101", "0a000102", "e0000001"), inet.DropBadAddress},
		"a broadcast client":       {query("e8010101", "0a000102", "ffffffff"), inet.DropBadAddress},
		"a loopback client":        {query("e8010101", "0a000102", "7f000001"), inet.DropBadAddress},
		"no client":                {query("e8010101", "0a000102", "00000000"), inet.DropBadAddress},
		"no port":                  {octets("01 0014 20 e8010101 0a000102 0a000302 1234 0000"), inet.DropBadAddress},
	} {
		if _, err := wire.Decode(inet.IPv4, c.octets); !errors.Is(err, c.want) {
			t.Errorf("%s: got %v", name, err)
		}
	}
}

func TestABlockThatIsCutShortIsLeftOut(t *testing.T) {
	m, err := wire.Decode(inet.IPv4, octets("03", header4, block4, "04 0034 00 1122"))
	if err != nil || len(m.Blocks) != 1 {
		t.Errorf("got %+v, %v", m, err)
	}
}

func TestReturnedBlocksAreCounted(t *testing.T) {
	for _, augment := range []string{returned, "05 000c 00 0001 00000000001b", "05 000c 00 0001 001b00000000"} {
		m, err := wire.Decode(inet.IPv4, octets("02", header4, block4, augment, "05 0008 00 0002 0100", block4))
		if err != nil || m.Traced() != 29 {
			t.Errorf("%s: got %d, %v", augment, m.Traced(), err)
		}
	}
}

func TestTimestampsFollowTheFormula(t *testing.T) {
	const seconds, nanoseconds = 1798891234, 987654321
	at := time.Unix(seconds, nanoseconds)
	if got, want := wire.TimestampOf(at), wire.Timestamp(((seconds+32384)<<16+(nanoseconds<<7)/1953125)%(1<<32)); got != want {
		t.Errorf("got %#x, want %#x", got, want)
	}
	if got := wire.Timestamp(0x8000).Sub(0xffff0000); got != 1500*time.Millisecond {
		t.Errorf("across the wrap it is %v", got)
	}
}

func FuzzDecode(f *testing.F) {
	for _, c := range figures {
		f.Add(c.message.Family() == inet.IPv6, c.octets)
	}
	f.Fuzz(func(t *testing.T, ipv6 bool, payload []byte) {
		family := inet.IPv4
		if ipv6 {
			family = inet.IPv6
		}
		m, err := wire.Decode(family, payload)
		if err != nil {
			return
		}
		encoded := wire.Encode(m)
		again, err := wire.Decode(family, encoded)
		if err != nil || !reflect.DeepEqual(m, again) || len(encoded) > len(payload) || m.Traced() < len(m.Blocks) {
			t.Errorf("%+v comes back as %+v, %v", m, again, err)
		}
	})
}
