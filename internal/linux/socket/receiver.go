package socket

import (
	"context"
	"encoding/binary"
	"errors"
	"fmt"
	"net/netip"
	"os"
	"slices"

	"golang.org/x/net/bpf"
	"golang.org/x/sync/errgroup"
	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/internal/linux/prompt"
	"github.com/coppice-net/coppice/protocols/inet"
)

// Class is a kind of control packet.
type Class uint8

// The classes. Each has its own sockets, so a storm of reports drops no Hello.
const (
	Membership Class = iota
	PIM
)

// A Packet is an IP packet as it was received.
type Packet struct {
	Ifindex int
	From    netip.Addr // invalid if it is cut short
	Data    []byte
}

// A Receiver receives one class of packets on all interfaces. It uses packet
// sockets: a raw socket would have to join every group to hear the reports.
type Receiver struct {
	sockets []*os.File
}

// NewReceiver opens the sockets.
func NewReceiver(class Class) (*Receiver, error) {
	r := &Receiver{}
	for f, etherType := range [inet.Families]uint16{unix.ETH_P_IP, unix.ETH_P_IPV6} {
		if err := r.open(etherType, filter(class, inet.Family(f))); err != nil {
			return nil, errors.Join(fmt.Errorf("open a packet socket (CONFIG_PACKET): %w", err), r.Close())
		}
	}
	return r, nil
}

// open binds last, so that nothing arrives before the filter is there.
func (r *Receiver) open(etherType uint16, program []bpf.Instruction) error {
	fd, err := unix.Socket(unix.AF_PACKET, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC|unix.SOCK_NONBLOCK, 0)
	if err != nil {
		return err
	}
	r.sockets = append(r.sockets, os.NewFile(uintptr(fd), "packet socket"))
	ExpectBursts(fd)
	if err := attachFilter(fd, program); err != nil {
		return err
	}
	return unix.Bind(fd, &unix.SockaddrLinklayer{Protocol: networkOrder(etherType)})
}

func attachFilter(fd int, program []bpf.Instruction) error {
	assembled, err := bpf.Assemble(program)
	if err != nil {
		return err
	}
	var code []unix.SockFilter
	for _, in := range assembled {
		code = append(code, unix.SockFilter{Code: in.Op, Jt: in.Jt, Jf: in.Jf, K: in.K})
	}
	return unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: uint16(len(code)), Filter: &code[0]})
}

func networkOrder(n uint16) uint16 {
	return binary.NativeEndian.Uint16(binary.BigEndian.AppendUint16(nil, n))
}

// filter returns a program that passes a packet if all the tests of some rule hold.
func filter(class Class, f inet.Family) []bpf.Instruction {
	type test struct {
		offset   uint32
		min, max uint32
	}
	is := func(offset uint32, p inet.Protocol) test { return test{offset, uint32(p), uint32(p)} }
	const v4Protocol, v4Destination, v4Payload, v6Next, v6Destination, v6Payload = 9, 16, 20, 6, 24, 40
	// These two are unicast, but belong to a link, and must keep their order with Prunes.
	const graft, graftAck = 0x26, 0x27
	// So do the QoS failure messages that go hop by hop. They have the largest TTL, and a type that is a setting.
	const v4TTL, v6HopLimit, firstFailure, lastFailure = 8, 7, 0x29, 0x2f
	// Auto-RP is UDP to 224.0.1.39 and 224.0.1.40. It keeps its order with the Hellos, since it needs neighbours.
	autoRP := []test{
		is(v4Protocol, inet.UDP), {v4Destination, 224, 224}, {v4Destination + 1, 0, 0}, {v4Destination + 2, 1, 1}, {v4Destination + 3, 39, 40},
	}
	rules := map[Class][inet.Families][][]test{
		Membership: {
			{{is(v4Protocol, inet.IGMP)}},
			{{is(v6Next, 0), is(v6Payload, inet.ICMPv6)}}, // after a hop-by-hop header
		},
		PIM: {
			{
				{is(v4Protocol, inet.PIM), {v4Destination, 224, 239}},
				{is(v4Protocol, inet.PIM), {v4Payload, graft, graftAck}},
				{is(v4Protocol, inet.PIM), {v4TTL, 255, 255}, {v4Payload, firstFailure, lastFailure}},
				autoRP,
			},
			{
				{is(v6Next, inet.PIM), {v6Destination, 0xff, 0xff}},
				{is(v6Next, inet.PIM), {v6Payload, graft, graftAck}},
				{is(v6Next, inet.PIM), {v6HopLimit, 255, 255}, {v6Payload, firstFailure, lastFailure}},
			},
		},
	}[class][f]

	program := []bpf.Instruction{
		bpf.LoadExtension{Num: bpf.ExtType},
		bpf.JumpIf{Cond: bpf.JumpLessThan, Val: unix.PACKET_OTHERHOST, SkipTrue: 1},
		bpf.RetConstant{},
	}
	for _, tests := range rules {
		for n, t := range tests {
			rest := uint8(3*(len(tests)-n-1) + 1) // of this rule
			program = append(program,
				bpf.LoadAbsolute{Off: t.offset, Size: 1},
				bpf.JumpIf{Cond: bpf.JumpLessThan, Val: t.min, SkipTrue: rest + 1},
				bpf.JumpIf{Cond: bpf.JumpGreaterThan, Val: t.max, SkipTrue: rest})
		}
		program = append(program, bpf.RetConstant{Val: maxPacket})
	}
	return append(program, bpf.RetConstant{})
}

const maxPacket = 1<<16 + 40

// A Gate says whether to deliver a packet. The index of a unicast one is zero.
type Gate func(ifindex int, from netip.Addr) bool

// sender returns the source of an IP packet, which may be cut short.
func sender(packet []byte) (from netip.Addr) {
	const v4Source, v6Source = 12, 8
	if len(packet) >= v6Source+16 && packet[0]>>4 == 6 {
		from, _ = netip.AddrFromSlice(packet[v6Source:][:16])
	} else if len(packet) >= v4Source+4 {
		from, _ = netip.AddrFromSlice(packet[v4Source:][:4])
	}
	return from
}

// Run delivers packets until ctx ends. It calls deliver from several goroutines.
func (r *Receiver) Run(ctx context.Context, admit Gate, deliver func(Packet)) error {
	tasks, ctx := errgroup.WithContext(ctx)
	for _, socket := range r.sockets {
		tasks.Go(func() error {
			return readEach(ctx, socket, func(fd int, buffer []byte) error {
				var link unix.RawSockaddrLinklayer
				n, err := prompt.Receive(fd, buffer, &link)
				if errors.Is(err, unix.EAGAIN) {
					return errDrained
				}
				from := sender(buffer[:n])
				if err == nil && admit(int(link.Ifindex), from) {
					deliver(Packet{Ifindex: int(link.Ifindex), From: from, Data: slices.Clone(buffer[:n])})
				}
				return err
			})
		})
	}
	return tasks.Wait()
}

// Close closes the sockets.
func (r *Receiver) Close() error {
	var errs []error
	for _, socket := range r.sockets {
		errs = append(errs, socket.Close())
	}
	return errors.Join(errs...)
}
