// Package udp is the socket of an Mtrace2 client.
package udp

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"syscall"
	"time"

	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/internal/linux/rtnl"
	"github.com/coppice-net/coppice/internal/linux/socket"
	"github.com/coppice-net/coppice/internal/mtrace"
	"github.com/coppice-net/coppice/protocols/inet"
	membershipwire "github.com/coppice-net/coppice/protocols/membership/wire"
	"github.com/coppice-net/coppice/protocols/mtrace/wire"
)

// A Target says where Queries go.
type Target struct {
	// Router is the last-hop router. With none, Queries go to all the routers on Interface.
	Router netip.Addr
	// Interface is the receiver's. With none, it is the one that leads to Router, or else to the source.
	// With neither, this machine is asked first, since it may be a router itself.
	Interface string
	// VRF is the device to bind to, if any, and VRFIndex is its index.
	VRF      string
	VRFIndex int
}

// A Conn is a real [mtrace.Network]. It needs no privilege.
type Conn struct {
	ctx  context.Context
	conn *net.UDPConn
	stop func() bool

	destination
	fallback *destination // for when the first has no responder; may be nil
	query    []byte       // the latest
}

type destination struct {
	to  netip.AddrPort
	via []byte // the control message that names the interface
}

// Dial opens a socket for tracing a channel. It stops working when ctx ends.
func Dial(ctx context.Context, c inet.Channel, t Target) (*Conn, error) {
	f := inet.FamilyOf(c.Group)
	local, index, err := t.start(ctx, c)
	if err != nil {
		return nil, err
	}
	config := net.ListenConfig{Control: t.prepare(f)}
	conn, err := config.ListenPacket(ctx, "udp", netip.AddrPortFrom(local, 0).String())
	if err != nil {
		return nil, err
	}
	u := &Conn{ctx: ctx, conn: conn.(*net.UDPConn)}
	router := cmp.Or(t.Router.WithZone(""), membershipwire.AllRouters(f))
	u.destination = destination{netip.AddrPortFrom(router, wire.Port), socket.Via(f, index, local)}
	if !t.Router.IsValid() && t.Interface == "" {
		u.fallback = new(u.destination)
		u.destination = destination{to: netip.AddrPortFrom(local, wire.Port)}
	}
	u.stop = context.AfterFunc(ctx, func() { _ = conn.Close() })
	return u, nil
}

// prepare also has the kernel tell of an ICMP error, by which a router says that it has no responder (§5.7).
func (t Target) prepare(f inet.Family) func(_, _ string, conn syscall.RawConn) error {
	level, option := unix.IPPROTO_IP, unix.IP_RECVERR
	if f == inet.IPv6 {
		level, option = unix.IPPROTO_IPV6, unix.IPV6_RECVERR
	}
	return socket.Preparing(func(fd int) error {
		return errors.Join(socket.PrepareForMtrace(fd, f, t.VRFIndex), unix.SetsockoptInt(fd, level, option, 1))
	})
}

// start returns the client's address, and the interface to send by. That is zero if the routes decide.
func (t Target) start(ctx context.Context, c inet.Channel) (local netip.Addr, index int, err error) {
	name := t.Interface
	if t.Router.Zone() != "" {
		name = t.Router.Zone()
	}
	switch {
	case name != "":
		return t.addrOn(name, inet.FamilyOf(c.Group))
	case t.Router.IsLinkLocalUnicast():
		return local, 0, fmt.Errorf("%v is a link-local address, so give --interface too", t.Router)
	case t.Router.IsValid():
		local, err = t.addrTowards(ctx, t.Router)
		return local, 0, err
	case c.IsAnySource():
		local, err = t.addrTowards(ctx, c.Group)
	default:
		local, err = t.addrTowards(ctx, c.Source)
	}
	if err != nil {
		return local, 0, fmt.Errorf("%w; give --interface or --router", err)
	}
	index, err = t.indexOf(local)
	return local, index, err
}

// addrTowards asks the kernel, by connecting a socket that sends nothing.
func (t Target) addrTowards(ctx context.Context, to netip.Addr) (netip.Addr, error) {
	dialer := net.Dialer{Control: t.prepare(inet.FamilyOf(to))}
	conn, err := dialer.DialContext(ctx, "udp", netip.AddrPortFrom(to, wire.Port).String())
	if err != nil {
		return netip.Addr{}, fmt.Errorf("there is no route to %v: %w", to, errors.Unwrap(err))
	}
	defer conn.Close()
	local := conn.LocalAddr().(*net.UDPAddr).AddrPort().Addr().Unmap()
	if !inet.IsRoutableSource(local) {
		return local, fmt.Errorf("the route to %v is from %v, which routers cannot reply to", to, local)
	}
	return local, nil
}

// indexOf finds the interface that has an address. Several VRFs may have the same.
func (t Target) indexOf(local netip.Addr) (int, error) {
	links, err := rtnl.Links()
	if err != nil {
		return 0, err
	}
	for _, link := range links {
		if link.VRF == t.VRF && !link.Loopback && !link.IsVRF() && link.For(inet.FamilyOf(local), local).Owns(local) {
			return link.Index, nil
		}
	}
	return 0, fmt.Errorf("cannot tell on which link to ask from %v; give --interface or --router", local)
}

func (t Target) addrOn(name string, f inet.Family) (local netip.Addr, index int, err error) {
	links, err := rtnl.Links()
	if err != nil {
		return local, 0, err
	}
	link, exists := links[name]
	if !exists {
		return local, 0, fmt.Errorf("there is no interface %q", name)
	}
	if link.VRF != t.VRF {
		return local, 0, fmt.Errorf("%s is in another network instance; give --vrf %s", name, cmp.Or(link.VRF, "DEFAULT"))
	}
	for _, p := range link.For(f, local).Prefixes {
		if inet.FamilyOf(p.Addr()) == f && inet.IsRoutableSource(p.Addr()) {
			return p.Addr(), link.Index, nil
		}
	}
	return local, 0, fmt.Errorf("%s has no %v address that routers can reply to", name, f)
}

// Addr implements [mtrace.Network].
func (u *Conn) Addr() netip.AddrPort {
	local := u.conn.LocalAddr().(*net.UDPAddr).AddrPort()
	return netip.AddrPortFrom(local.Addr().Unmap(), local.Port())
}

// Send implements [mtrace.Network].
func (u *Conn) Send(payload []byte) error {
	u.query = payload
	_, _, err := u.conn.WriteMsgUDPAddrPort(payload, u.via, u.to)
	return u.explain(err)
}

// Receive implements [mtrace.Network].
func (u *Conn) Receive(deadline time.Time) (from netip.Addr, payload []byte, err error) {
	payload = make([]byte, 1<<16)
	_ = u.conn.SetReadDeadline(deadline) // it fails only as the read will
	n, sender, err := u.conn.ReadFromUDPAddrPort(payload)
	if errors.Is(err, unix.ECONNREFUSED) && u.fallback != nil {
		u.destination = *u.fallback
		u.fallback = nil
		if err := u.Send(u.query); err != nil {
			return from, nil, err
		}
		return u.Receive(deadline)
	}
	if err != nil {
		return from, nil, u.explain(err)
	}
	return sender.Addr().Unmap().WithZone(""), payload[:n], nil
}

func (u *Conn) explain(err error) error {
	errno, isErrno := errors.AsType[syscall.Errno](err)
	switch {
	case u.ctx.Err() != nil:
		return u.ctx.Err()
	case errors.Is(err, os.ErrDeadlineExceeded):
		return mtrace.ErrTimeout
	case errno == unix.ECONNREFUSED:
		return fmt.Errorf("%v does not answer Mtrace2: its UDP port %d is closed", u.to.Addr(), wire.Port)
	case isErrno:
		return fmt.Errorf("cannot reach %v: %w", u.to.Addr(), errno)
	default:
		return err
	}
}

// Now implements [mtrace.Network].
func (u *Conn) Now() time.Time { return time.Now() }

// Close closes the socket.
func (u *Conn) Close() error {
	if !u.stop() {
		return nil
	}
	return u.conn.Close()
}
