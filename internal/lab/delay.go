package lab

import (
	"errors"
	"fmt"
	"hash/crc32"
	"os"
	"slices"
	"time"

	"github.com/vishvananda/netlink"

	"github.com/coppice-net/coppice/internal/lab/traffic"
	"github.com/coppice-net/coppice/protocols/inet"
)

// isCarried reports whether the lab's own process carries the link's frames.
func (l *Link) isCarried() bool { return l.Delay > 0 || l.Loss > 0 }

// carried joins two nodes by tap devices, and carries the frames between them
// itself. Not every kernel has netem.
func (n *Network) carried(l *Link) error {
	var ends [2]*os.File
	for i, node := range l.Nodes {
		tap := &netlink.Tuntap{
			LinkAttrs: netlink.LinkAttrs{Name: l.Interface(node)}, Mode: netlink.TUNTAP_MODE_TAP, Flags: netlink.TUNTAP_NO_PI, Queues: 1, NonPersist: true,
		}
		err := n.Nodes[node].Do(func() error {
			if err := netlink.LinkAdd(tap); err != nil {
				return err
			}
			ends[i] = tap.Fds[0]
			n.taps = append(n.taps, tap.Fds[0])
			const queue = 10_000 // so that nothing is lost if this process stalls
			return errors.Join(netlink.LinkSetMTU(tap, l.MTU), netlink.LinkSetTxQLen(tap, queue))
		})
		if err != nil {
			return fmt.Errorf("make a tap device (CONFIG_TUN): %w", err)
		}
	}
	go carry(ends[0], ends[1], l)
	go carry(ends[1], ends[0], l)
	return nil
}

// carry runs until the devices are closed.
func carry(from, to *os.File, l *Link) {
	type frame struct {
		data []byte
		due  time.Time
	}
	inFlight := make(chan frame, 1<<14)
	defer close(inFlight)
	go func() {
		for f := range inFlight {
			time.Sleep(time.Until(f.due))
			_, _ = to.Write(f.data) // a link that is down loses it
		}
	}()
	buffer := make([]byte, 1<<16+64)
	for size, err := from.Read(buffer); err == nil; size, err = from.Read(buffer) {
		if !l.loses(buffer[:size]) {
			inFlight <- frame{slices.Clone(buffer[:size]), time.Now().Add(l.Delay)}
		}
	}
}

// loses picks packets by their last octets, where a stream has its numbers. The links take
// different ones, so none is lost twice while their losses add up to 100 percent or less.
func (l *Link) loses(frame []byte) bool {
	const ethernetHeaderLen = 14
	if l.Loss == 0 || len(frame) < ethernetHeaderLen {
		return false
	}
	d, err := inet.Parse(frame[ethernetHeaderLen:])
	if err != nil || d.Protocol != inet.UDP || !d.Dst.IsMulticast() {
		return false
	}
	lot := int(crc32.ChecksumIEEE(d.Payload[max(0, len(d.Payload)-traffic.MinSize):]) % 100)
	return (lot+100-l.lossFrom%100)%100 < l.Loss
}
