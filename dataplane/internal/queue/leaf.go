package queue

// The qdiscs that hold the packets of a class. HTB gives each class a FIFO as long as the
// interface's own queue, which we replace where that will not do.

import (
	"errors"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// addBands lets the control protocols pass a full queue of unreserved traffic.
func (l *link) addBands() error {
	at := netlink.QdiscAttrs{LinkIndex: l.index, Parent: handle(otherClass)}
	err := netlink.QdiscAdd(&netlink.GenericQdisc{QdiscType: "pfifo_fast", QdiscAttrs: at})
	if errors.Is(err, unix.EEXIST) {
		return nil
	}
	return err
}

// setDepth gives a class a FIFO of so many packets or, with zero, HTB's own again.
func (l *link) setDepth(minor, depth uint16) error {
	switch {
	case depth > 0:
		l.fifos[minor] = true
		request := l.fifoRequest(unix.RTM_NEWQDISC, unix.NLM_F_CREATE|unix.NLM_F_REPLACE, minor)
		request.AddData(nl.NewRtAttr(nl.TCA_OPTIONS, nl.Uint32Attr(uint32(depth)))) // struct tc_fifo_qopt
		_, err := request.Execute(unix.NETLINK_ROUTE, 0)
		return err
	case l.fifos[minor]:
		_, err := l.fifoRequest(unix.RTM_DELQDISC, 0, minor).Execute(unix.NETLINK_ROUTE, 0)
		if err != nil && !errors.Is(err, unix.ENOENT) {
			return err
		}
		delete(l.fifos, minor)
	}
	return nil
}

// fifoRequest is needed since package netlink cannot give a FIFO a limit.
func (l *link) fifoRequest(kind, flags int, minor uint16) *nl.NetlinkRequest {
	request := nl.NewNetlinkRequest(kind, flags|unix.NLM_F_ACK)
	request.AddData(&nl.TcMsg{Family: nl.FAMILY_ALL, Ifindex: int32(l.index), Parent: handle(minor)})
	request.AddData(nl.NewRtAttr(nl.TCA_KIND, nl.ZeroTerminated("pfifo")))
	return request
}
