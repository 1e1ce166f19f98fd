package e2e

import (
	"bytes"
	"context"
	"encoding/binary"
	"net"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"sync"
	"syscall"
	"testing"
	"time"

	"github.com/gopacket/gopacket"
	"github.com/gopacket/gopacket/layers"
	"github.com/gopacket/gopacket/pcapgo"
	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/internal/lab"
	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/internal/linux/socket"
	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership/wire"
)

const sigterm = syscall.SIGTERM

// A tap records the frames on an interface, in both directions.
type tap struct {
	n *network

	mu     sync.Mutex
	frames []testkit.Frame
}

func (n *network) packetSocket(node, link string) *os.File {
	n.t.Helper()
	file := os.NewFile(uintptr(n.rawSocket(node, link, unix.ETH_P_ALL)), "tap")
	n.t.Cleanup(func() { _ = file.Close() })
	return file
}

// rawSocket hears nothing if its protocol is zero.
func (n *network) rawSocket(node, link string, protocol byte) (fd int) {
	n.t.Helper()
	n.must(n.Nodes[node].Do(func() error {
		device, err := net.InterfaceByName(link)
		if err != nil {
			return err
		}
		fd, err = unix.Socket(unix.AF_PACKET, unix.SOCK_RAW|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
		if err != nil {
			return err
		}
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, 16<<20)
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_TIMESTAMPNS_NEW, 1)
		_ = unix.SetsockoptInt(fd, unix.SOL_PACKET, unix.PACKET_AUXDATA, 1)
		return unix.Bind(fd, &unix.SockaddrLinklayer{Ifindex: device.Index, Protocol: binary.NativeEndian.Uint16([]byte{0, protocol})})
	}))
	return fd
}

// frameOf puts back the VLAN tag that the kernel has taken out.
func frameOf(m socket.Message) testkit.Frame {
	frame := testkit.Frame{Data: slices.Clone(m.Data)}
	controls, _ := unix.ParseSocketControlMessage(m.Control)
	for _, c := range controls {
		if c.Header.Level == unix.SOL_SOCKET {
			frame.Timestamp = time.Unix(int64(binary.NativeEndian.Uint64(c.Data)), int64(binary.NativeEndian.Uint64(c.Data[8:])))
			continue
		}
		var aux unix.TpacketAuxdata
		_, err := binary.Decode(c.Data, binary.NativeEndian, &aux)
		if err == nil && aux.Status&unix.TP_STATUS_VLAN_VALID != 0 {
			frame.Data = slices.Insert(frame.Data, 12, append16(nil, aux.Vlan_tpid, aux.Vlan_tci)...)
		}
	}
	return frame
}

func (n *network) tap(node, link string) *tap {
	n.t.Helper()
	return n.tapOn(n.packetSocket(node, link))
}

func (n *network) tapOn(file *os.File) *tap {
	t := &tap{n: n}
	go func(ctx context.Context) {
		_ = socket.Read(ctx, file, 1<<16, func(m socket.Message) error {
			t.mu.Lock()
			defer t.mu.Unlock()
			if m.Err == nil {
				t.frames = append(t.frames, frameOf(m))
			}
			return nil
		})
	}(n.t.Context())
	return t
}

// send sends a hand-made frame.
func (n *network) send(node, link string, frame []byte) {
	n.t.Helper()
	_, err := n.packetSocket(node, link).Write(frame)
	n.must(err)
}

// capture writes frames to a file.
func capture(t *testing.T, frames []testkit.Frame) string {
	t.Helper()
	var text bytes.Buffer
	file := pcapgo.NewWriter(&text)
	testkit.Must(t, file.WriteFileHeader(1<<16, layers.LinkTypeEthernet))
	for _, f := range frames {
		testkit.Must(t, file.WritePacket(gopacket.CaptureInfo{Timestamp: f.Timestamp, CaptureLength: len(f.Data), Length: len(f.Data)}, f.Data))
	}
	return write(t, filepath.Join(t.TempDir(), "frames.pcap"), text.String())
}

// ofType returns the frames of an EtherType, with a VLAN tag or without.
func (t *tap) ofType(etherType uint16) []testkit.Frame {
	return slices.DeleteFunc(t.all(), func(f testkit.Frame) bool {
		outer := binary.BigEndian.Uint16(f.Data[12:])
		return outer != etherType && (outer != unix.ETH_P_8021Q || binary.BigEndian.Uint16(f.Data[16:]) != etherType)
	})
}

func (t *tap) clear() {
	t.mu.Lock()
	defer t.mu.Unlock()
	t.frames = nil
}

func (t *tap) all() []testkit.Frame {
	t.mu.Lock()
	defer t.mu.Unlock()
	return slices.Clone(t.frames)
}

// matching returns the frames with an IP packet that passes a test.
func (t *tap) matching(test func(inet.Datagram) bool) []testkit.Frame {
	return slices.DeleteFunc(t.all(), func(f testkit.Frame) bool {
		d, err := f.Datagram()
		return err != nil || !test(d)
	})
}

func (t *tap) packetsOf(s *traffic.Sender) []testkit.Frame {
	return t.matching(func(d inet.Datagram) bool { return d.Src == s.Source && d.Dst == s.Group && d.Protocol == inet.UDP })
}

// silent checks that of the next packets of a running stream, none comes by.
func (t *tap) silent(s *traffic.Sender) {
	t.n.t.Helper()
	if t.carries(s) {
		t.n.t.Fatalf("%v is still on the link", s.Channel)
	}
}

func (t *tap) carries(s *traffic.Sender) bool {
	t.n.t.Helper()
	from := s.Sent() + 1
	await(t.n.t, "sending", true, func() bool { return s.Sent() > from+100 })
	for _, f := range t.packetsOf(s) {
		if d, _ := f.Datagram(); binary.BigEndian.Uint64(d.Payload[len(d.Payload)-traffic.MinSize:]) >= from {
			return true
		}
	}
	return false
}

// inject sends hand-made packets from a node's interface.
func (n *network) inject(node, link string, datagrams ...inet.Datagram) {
	n.t.Helper()
	n.must(n.Nodes[node].Do(func() error {
		device, err := net.InterfaceByName(link)
		if err != nil {
			return err
		}
		sender, err := socket.NewSender()
		if err != nil {
			return err
		}
		defer sender.Close()
		for _, d := range datagrams {
			if err := sender.Send(device.Index, d.Dst, d.Marshal()); err != nil {
				return err
			}
		}
		return nil
	}))
}

// stranger is an address for a host beside a node, that exists only in injected packets.
func (n *network) stranger(node string, f inet.Family) netip.Addr {
	if f == inet.IPv6 {
		return netip.MustParseAddr("fe80::999")
	}
	at := slices.IndexFunc(n.Links, func(l *lab.Link) bool { return slices.Contains(l.Nodes, node) })
	addr := n.Addr(node, n.Links[at], f).Addr().As4()
	addr[3] = 199
	return netip.AddrFrom4(addr)
}

// report is a stranger's request for a channel.
func (n *network) report(node string, c inet.Channel) inet.Datagram {
	from := n.stranger(node, inet.FamilyOf(c.Group))
	return wire.Encode(from, wire.Report{Records: []wire.Record{{Type: wire.Allow, Group: c.Group, Sources: []netip.Addr{c.Source}}}})
}
