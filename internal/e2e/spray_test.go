package e2e

import (
	"encoding/binary"
	"errors"
	"fmt"
	"net"
	"net/netip"
	"os"
	"os/exec"
	"runtime/debug"
	"time"

	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/internal/linux/socket"
	"github.com/coppice-net/coppice/protocols/inet"
)

// sprayJob makes the test binary a sender.
const sprayJob = "COPPICE_SPRAY"

// spray has src send numbered packets to some consecutive groups by turns. The sender has real-time
// priority, or a busy daemon would pause it and so hide its own loss. It is a process of its
// own, since as one such thread among ordinary ones it stalls for up to a second.
func (n *network) spray(first netip.Addr, channels, perSecond int) (stop func() (sent int)) {
	program, err := os.Executable()
	n.must(err)
	child := exec.CommandContext(n.t.Context(), program)
	child.Env = append(os.Environ(), fmt.Sprintf("%s=%s %v %v %d %d", sprayJob, n.linkOf("src"), n.addr("src", n.Links[0].Name, inet.IPv4), first, channels, perSecond))
	child.Stderr = os.Stderr
	leash, err := child.StdinPipe()
	n.must(err)
	counts, err := child.StdoutPipe()
	n.must(err)
	n.must(n.Nodes["src"].Do(child.Start))
	count := func() (sent int) {
		_, err := fmt.Fscanln(counts, &sent)
		n.must(err)
		return sent
	}
	count()
	return func() int {
		n.must(leash.Close())
		defer func() { n.must(child.Wait()) }()
		return count()
	}
}

// sprayHere runs until its input ends. It prints its count at the start and at the end.
func sprayHere(job string) error {
	var name, source, first string
	var channels, perSecond int
	if _, err := fmt.Sscan(job, &name, &source, &first, &channels, &perSecond); err != nil {
		return err
	}
	link, linkErr := net.InterfaceByName(name)
	sender, err := socket.NewSender()
	err = errors.Join(err, linkErr)
	if err != nil {
		return err
	}
	groups := consecutive(netip.MustParseAddr(first), channels)
	debug.SetGCPercent(-1)
	debug.FreeOSMemory() // so that no collection is under way
	for _, id := range threads() {
		if err := unix.SchedSetAttr(id, &unix.SchedAttr{Policy: unix.SCHED_FIFO, Priority: 1}, 0); err != nil {
			return err
		}
	}
	d, sent := inet.Datagram{Src: netip.MustParseAddr(source), Protocol: inet.UDP, TTL: 8}, 0
	fmt.Println(sent)
	for began, ended := time.Now(), 0; ended <= 0; ended, _ = unix.Poll([]unix.PollFd{{Events: unix.POLLIN}}, 1) {
		for due := int(time.Since(began).Seconds() * float64(perSecond)); sent < due; sent++ {
			d.Dst, d.Payload = groups[sent%channels], binary.BigEndian.AppendUint32([]byte{0, 9, 0, 9, 0, 12, 0, 0}, uint32(sent))
			_ = sender.Send(link.Index, d.Dst, d.Marshal()) // a failure shows as loss
		}
	}
	fmt.Println(sent)
	return nil
}
