package traffic

import (
	"encoding/binary"
	"errors"
	"io"
	"maps"
	"math/big"
	"net"
	"net/netip"
	"os"
	"slices"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/net/ipv4"
	"golang.org/x/net/ipv6"
	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/listener"
	"github.com/coppice-net/coppice/protocols/inet"
)

// Mode is how a receiver asks for a stream.
type Mode uint8

// The modes.
const (
	Named     Mode = iota // INCLUDE its source
	AnySource             // EXCLUDE nothing
	Excluded              // EXCLUDE its source
)

// A Tally is what a receiver got. Loss counts from the first packet to arrive,
// or from the join if none did.
type Tally struct {
	Received   uint64 `json:"received"`
	Lost       uint64 `json:"lost"`
	Duplicated uint64 `json:"duplicated"`
	// Reordered counts the packets that came after a later one.
	Reordered uint64 `json:"reordered"`
	// FirstPacket is the time from the join to the first packet.
	FirstPacket time.Duration `json:"first-packet-ns"`
}

// maxPackets bounds a receiver's memory.
const maxPackets = 1 << 28

// A Receiver counts a sender's stream.
type Receiver struct {
	sender *Sender
	joined time.Time
	stop   func()

	mu          sync.Mutex
	seen        big.Int // a bit for each packet
	first, next uint64  // the lowest number seen, and one more than the highest
	leftAt      uint64  // the sender's count then
	tally       Tally
}

// Join starts to listen on an interface, through the kernel's own IGMP or MLD.
func Join(sender *Sender, via string, mode Mode) (*Receiver, error) {
	link, err := findInterface(via)
	if err != nil {
		return nil, err
	}
	const buffer = 8 << 20 // so that a stall of this process does not look like loss
	conn, err := Listen(netip.AddrPortFrom(sender.Group, sender.Port), link.Name, buffer)
	if err != nil {
		return nil, err
	}
	r := newReceiver(sender)
	if err := Subscribe(conn, link, sender.Channel, mode); err != nil {
		return nil, errors.Join(err, conn.Close())
	}
	feed(conn.ReadFromUDPAddrPort, conn, r)
	return r, nil
}

// Subscribe makes a socket a member of a channel's group on a link.
func Subscribe(conn *net.UDPConn, link *net.Interface, c inet.Channel, mode Mode) error {
	var membership interface {
		JoinGroup(link *net.Interface, group net.Addr) error
		JoinSourceSpecificGroup(link *net.Interface, group, source net.Addr) error
		ExcludeSourceSpecificGroup(link *net.Interface, group, source net.Addr) error
	} = ipv6.NewPacketConn(conn)
	if c.Group.Is4() {
		membership = ipv4.NewPacketConn(conn)
	}
	group := &net.UDPAddr{IP: c.Group.AsSlice()}
	source := &net.UDPAddr{IP: c.Source.AsSlice()}
	if mode == Named {
		return membership.JoinSourceSpecificGroup(link, group, source)
	}
	if err := membership.JoinGroup(link, group); err != nil || mode == AnySource {
		return err
	}
	return membership.ExcludeSourceSpecificGroup(link, group, source)
}

// Share counts the streams that one listener gets. It closes the listener when the
// last of the receivers leaves.
func Share(l *listener.Listener, senders map[string]*Sender) map[string]*Receiver {
	receivers := map[string]*Receiver{}
	for name, sender := range senders {
		receivers[name] = newReceiver(sender)
	}
	feed(l.ReadFrom, l, slices.Collect(maps.Values(receivers))...)
	return receivers
}

func newReceiver(sender *Sender) *Receiver {
	return &Receiver{sender: sender, joined: time.Now(), first: sender.Sent()}
}

// Listen binds to a group and an interface, with a receive buffer of some octets. Package net
// would bind to every group, and a host may listen on many links.
//
// The socket gets nothing until it has joined. Otherwise it would get what other sockets have joined,
// and then miss a packet in its own join, where the kernel adds the group before the source.
func Listen(to netip.AddrPort, link string, buffer int) (*net.UDPConn, error) {
	domain, level, multicastAll := unix.AF_INET6, unix.SOL_IPV6, unix.IPV6_MULTICAST_ALL
	address := unix.Sockaddr(&unix.SockaddrInet6{Addr: to.Addr().As16(), Port: int(to.Port())})
	if to.Addr().Is4() {
		domain, level, multicastAll = unix.AF_INET, unix.SOL_IP, unix.IP_MULTICAST_ALL
		address = &unix.SockaddrInet4{Addr: to.Addr().As4(), Port: int(to.Port())}
	}
	fd, err := unix.Socket(domain, unix.SOCK_DGRAM|unix.SOCK_CLOEXEC, 0)
	if err != nil {
		return nil, err
	}
	file := os.NewFile(uintptr(fd), "receiver")
	defer file.Close()
	err = errors.Join(
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_REUSEADDR, 1),
		unix.SetsockoptInt(fd, unix.SOL_SOCKET, unix.SO_RCVBUFFORCE, buffer),
		unix.SetsockoptInt(fd, level, multicastAll, 0),
		unix.BindToDevice(fd, link),
		unix.Bind(fd, address))
	if err != nil {
		return nil, err
	}
	conn, err := net.FilePacketConn(file)
	udp, _ := conn.(*net.UDPConn)
	return udp, err
}

// feed hands the packets of one socket to its receivers, until all of them have stopped.
func feed(read func([]byte) (int, netip.AddrPort, error), socket io.Closer, receivers ...*Receiver) {
	var staying atomic.Int64
	var reading sync.WaitGroup
	size := MinSize
	for _, r := range receivers {
		staying.Add(1)
		size = max(size, r.sender.Size)
		r.stop = sync.OnceFunc(func() {
			if staying.Add(-1) == 0 {
				_ = socket.Close()
				reading.Wait()
			}
		})
	}
	reading.Go(func() {
		for buffer := make([]byte, size+1); ; {
			n, from, err := read(buffer)
			if err != nil {
				return
			}
			number := binary.BigEndian.Uint64(buffer[max(n-MinSize, 0):])
			for _, r := range receivers {
				if n == max(r.sender.Size, MinSize) && from.Addr() == r.sender.Source && number < maxPackets {
					r.count(number)
				}
			}
		}
	})
}

func (r *Receiver) count(number uint64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	if r.seen.Bit(int(number)) == 1 {
		r.tally.Duplicated++
		return
	}
	if r.tally.Received == 0 {
		r.tally.FirstPacket = time.Since(r.joined)
		r.first = number
	}
	if number < r.next {
		r.tally.Reordered++
	}
	r.seen.SetBit(&r.seen, int(number), 1)
	r.tally.Received++
	r.first = min(r.first, number)
	r.next = max(r.next, number+1)
}

// Unbroken returns how many packets there are before the first gap.
func (r *Receiver) Unbroken() (count uint64) {
	r.mu.Lock()
	defer r.mu.Unlock()
	for r.seen.Bit(int(r.first+count)) == 1 {
		count++
	}
	return count
}

// Joined returns the time from which [Tally.FirstPacket] counts.
func (r *Receiver) Joined() time.Time { return r.joined }

// Tally returns the counts so far, in which only gaps are losses.
func (r *Receiver) Tally() Tally { return r.tallyTo(0) }

func (r *Receiver) tallyTo(sent uint64) Tally {
	r.mu.Lock()
	defer r.mu.Unlock()
	tally := r.tally
	tally.Lost = max(r.next, sent, r.first) - r.first - tally.Received
	return tally
}

// Leave stops listening. What was sent by now, and does not come within the
// grace period, counts as lost. So a stream that stopped early shows as loss.
func (r *Receiver) Leave(grace time.Duration) Tally {
	sent := r.sender.Sent()
	for deadline := time.Now().Add(grace); r.tallyTo(sent).Lost > r.Tally().Lost && time.Now().Before(deadline); {
		time.Sleep(time.Millisecond)
	}
	r.stop()
	r.mu.Lock()
	r.leftAt = sent
	r.mu.Unlock()
	return r.tallyTo(sent)
}
