package lab

import (
	"errors"
	"fmt"
	"os"
	"runtime"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netns"
	"golang.org/x/sys/unix"
)

// A Namespace is a network namespace with no name, so that nothing is left of
// it however the process ends.
type Namespace struct {
	// Netlink acts within the namespace.
	Netlink *netlink.Handle

	handle netns.NsHandle
}

// NewNamespace returns a namespace with its loopback interface up.
func NewNamespace() (*Namespace, error) {
	n := &Namespace{}
	err := onOwnThread(func() (err error) {
		n.handle, err = netns.New()
		if errors.Is(err, unix.EPERM) {
			return errors.New("making network namespaces needs root")
		} else if err != nil {
			return fmt.Errorf("make a network namespace: %w", err)
		}
		n.Netlink, err = netlink.NewHandle(unix.NETLINK_ROUTE)
		if err != nil {
			return err
		}
		return n.Netlink.LinkSetUp(&netlink.Device{LinkAttrs: netlink.LinkAttrs{Name: "lo"}})
	})
	if err != nil {
		return nil, err
	}
	return n, nil
}

// onOwnThread lets f change the thread's namespace. The thread is then put back
// and kept alive, because its death would signal the children that it started.
func onOwnThread(f func() error) error {
	runtime.LockOSThread()
	home, err := netns.Get()
	if err != nil {
		runtime.UnlockOSThread()
		return err
	}
	defer home.Close()
	defer func() {
		if now, err := netns.Get(); err == nil {
			defer now.Close()
			if now.Equal(home) || netns.Set(home) == nil {
				runtime.UnlockOSThread()
			}
		}
	}()
	return f()
}

// Do runs f within the namespace. Sockets that it opens and processes that it
// starts stay there. Goroutines that it starts do not.
func (n *Namespace) Do(f func() error) error {
	return onOwnThread(func() error {
		if err := netns.Set(n.handle); err != nil {
			return fmt.Errorf("enter a network namespace: %w", err)
		}
		return f()
	})
}

// Sysctl sets values below /proc/sys/net, given by their paths from there.
func (n *Namespace) Sysctl(values map[string]string) error {
	return n.Do(func() error {
		for name, value := range values {
			if err := os.WriteFile("/proc/sys/net/"+name, []byte(value), 0); err != nil {
				return err
			}
		}
		return nil
	})
}

// Veth joins this namespace to another.
func (n *Namespace) Veth(name string, peer *Namespace, peerName string, mtu int) error {
	attrs := netlink.NewLinkAttrs()
	attrs.Name = name
	attrs.MTU = mtu
	veth := netlink.NewVeth(attrs)
	veth.PeerName = peerName
	veth.PeerNamespace = netlink.NsFd(peer.handle)
	if err := n.Netlink.LinkAdd(veth); err != nil {
		return fmt.Errorf("make the veth %s: %w", name, err)
	}
	return nil
}

// Give moves an interface to another namespace.
func (n *Namespace) Give(name string, to *Namespace) error {
	device, err := n.Netlink.LinkByName(name)
	if err != nil {
		return err
	}
	return n.Netlink.LinkSetNsFd(device, int(to.handle))
}

// Close releases the namespace, which ends when no process or socket is left in it.
func (n *Namespace) Close() error {
	n.Netlink.Close()
	return n.handle.Close()
}
