package listener

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"slices"
	"unsafe"

	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/protocols/engine"
	"github.com/coppice-net/coppice/protocols/inet"
)

// families holds what differs between the two.
var families = [inet.Families]struct {
	domain, level int
	fit           int // the sources that one socket may list, by default
	sysctl        string
	placeholder   netip.Addr
}{
	{unix.AF_INET, unix.IPPROTO_IP, 10, "net.ipv4.igmp_max_msf", netip.MustParseAddr("127.0.0.1")},
	{unix.AF_INET6, unix.IPPROTO_IPV6, 64, "net.ipv6.mld_max_msf", netip.IPv6Loopback()},
}

// bind opens a socket that has joined nothing itself, and so gets what its filter lets
// through of the group: nothing, at first. It also returns its network namespace.
func bind(index int, group netip.AddrPort) (conn *net.UDPConn, namespace uint64, err error) {
	address := unix.Sockaddr(&unix.SockaddrInet6{Addr: group.Addr().As16(), Port: int(group.Port())})
	if group.Addr().Is4() {
		address = &unix.SockaddrInet4{Addr: group.Addr().As4(), Port: int(group.Port())}
	}
	fd, err := unix.Socket(families[inet.FamilyOf(group.Addr())].domain, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, 0, err
	}
	file := os.NewFile(uintptr(fd), "listener")
	defer file.Close()
	const buffer = 8 << 20 // or net.core.rmem_max, without privileges
	if unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, buffer) != nil {
		_ = unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUF, buffer)
	}
	err = errors.Join(
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1),
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_BINDTOIFINDEX, index),
		unix.SetsockoptSockFprog(fd, unix.SOL_SOCKET, unix.SO_ATTACH_FILTER, &unix.SockFprog{Len: 1, Filter: &unix.SockFilter{Code: unix.BPF_RET}}),
		unix.Bind(fd, address))
	if err != nil {
		return nil, 0, err
	}
	packets, err := net.FilePacketConn(file)
	conn, _ = packets.(*net.UDPConn)
	return conn, namespaceOf(fd), err
}

// namespaceOf returns zero on a kernel too old to tell.
func namespaceOf(fd int) uint64 {
	cookie, _ := unix.GetsockoptUint64(fd, unix.SOL_SOCKET, unix.SO_NETNS_COOKIE)
	return cookie
}

// memberships are sockets that exist only to have joined. Several hold a longer
// INCLUDE list than one may, and a new set can overlap the old.
type memberships []*os.File

// errNamespace guards a program whose threads are in several. The interface's
// index would mean another interface there.
var errNamespace = errors.New("the listener was opened in another network namespace than this thread's")

// join takes a standard record.
func (l *Listener) join(record engine.Records) (held memberships, err error) {
	index, group := l.index, l.request.Group
	family, lists := families[inet.FamilyOf(group)], [][]netip.Addr{record.Exclude}
	if !record.HasExclude {
		lists = slices.Collect(slices.Chunk(record.Include, family.fit))
	}
	for _, sources := range lists {
		fd, err := unix.Socket(family.domain, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
		if err != nil {
			held.leave()
			return nil, err
		}
		held = append(held, os.NewFile(uintptr(fd), "membership"))
		if namespaceOf(fd) != l.daemon.namespace {
			held.leave()
			return nil, errNamespace
		}
		// A socket must join before it can have a filter.
		option, first, mode := unix.MCAST_JOIN_GROUP, group, uint32(unix.MCAST_EXCLUDE)
		if !record.HasExclude {
			option, first, mode = unix.MCAST_JOIN_SOURCE_GROUP, sources[0], unix.MCAST_INCLUDE
		} else if l.Dual() == nil { // which hides the placeholder; without, it asks for every source meanwhile
			option, first = unix.MCAST_JOIN_SOURCE_GROUP, family.placeholder
		}
		err = unix.SetsockoptString(fd, family.level, option, string(appendAddrs(groupRequest(index, group), first)))
		if err == nil {
			filter := binary.NativeEndian.AppendUint32(groupRequest(index, group), mode)
			filter = binary.NativeEndian.AppendUint32(filter, uint32(len(sources)))
			err = unix.SetsockoptString(fd, family.level, unix.MCAST_MSFILTER, string(appendAddrs(filter, sources...)))
		}
		if errors.Is(err, unix.ENOBUFS) {
			err = fmt.Errorf("the kernel refuses %d sources; raise %s or net.core.optmem_max: %w", len(sources), family.sysctl, err)
		}
		if err != nil {
			held.leave()
			return nil, err
		}
	}
	return held, nil
}

func (m memberships) leave() {
	for _, socket := range m {
		_ = socket.Close() // it has nothing to flush
	}
}

// groupRequest is the start that the structures of RFC 3678 §5 share.
func groupRequest(index int, group netip.Addr) []byte {
	b := make([]byte, unsafe.Alignof(uintptr(0)))
	binary.NativeEndian.PutUint32(b, uint32(index))
	return appendAddrs(b, group)
}

// appendAddrs appends each as a sockaddr_storage.
func appendAddrs(b []byte, addrs ...netip.Addr) []byte {
	for _, a := range addrs {
		var storage [128]byte
		f := inet.FamilyOf(a)
		binary.NativeEndian.PutUint16(storage[:], uint16(families[f].domain))
		copy(storage[[...]int{4, 8}[f]:], a.AsSlice())
		b = append(b, storage[:]...)
	}
	return b
}
