package lab

import (
	"errors"
	"fmt"
	"os"
	"slices"
	"time"

	"github.com/vishvananda/netlink"
)

// delayed joins two nodes by tap devices, and carries the frames between them
// itself. Not every kernel has netem.
func (n *Network) delayed(l *Link) error {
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
	go carry(ends[0], ends[1], l.Delay)
	go carry(ends[1], ends[0], l.Delay)
	return nil
}

// carry runs until the devices are closed.
func carry(from, to *os.File, delay time.Duration) {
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
		inFlight <- frame{slices.Clone(buffer[:size]), time.Now().Add(delay)}
	}
}
