package lab

import (
	"fmt"
	"time"

	"github.com/vishvananda/netlink"
	"github.com/vishvananda/netlink/nl"
	"golang.org/x/sys/unix"
)

// snoop has a bridge snoop and query in the latest versions. Linux floods until the answers
// to the first query are due, so those are given little time.
func (n *Namespace) snoop(bridge *netlink.Bridge) error {
	const responseTime, centisecond = 200 * time.Millisecond, 10 * time.Millisecond
	// It needs an IPv6 address to query from.
	settings := "ipv6/conf/" + bridge.Name
	if err := n.Sysctl(map[string]string{settings + "/accept_dad": "0"}); err != nil {
		return err
	}
	if err := n.Sysctl(map[string]string{settings + "/disable_ipv6": "0"}); err != nil {
		return err
	}
	// The kernel takes the attributes of one request in its own order, so the querier comes last.
	for _, attribute := range []struct {
		kind  int
		value []byte
	}{
		{unix.IFLA_BR_MCAST_IGMP_VERSION, []byte{3}},
		{unix.IFLA_BR_MCAST_MLD_VERSION, []byte{2}},
		{unix.IFLA_BR_MCAST_QUERY_RESPONSE_INTVL, nl.Uint64Attr(uint64(responseTime / centisecond))},
		{unix.IFLA_BR_MCAST_SNOOPING, []byte{1}},
		{unix.IFLA_BR_MCAST_QUERIER, []byte{1}},
	} {
		if err := n.Do(func() error { return setBridge(bridge, attribute.kind, attribute.value) }); err != nil {
			return fmt.Errorf("make a bridge snoop (CONFIG_BRIDGE_IGMP_SNOOPING): %w", err)
		}
	}
	return nil
}

// setBridge is for the attributes that package netlink leaves out.
func setBridge(bridge *netlink.Bridge, kind int, value []byte) error {
	head := nl.NewIfInfomsg(unix.AF_UNSPEC)
	head.Index = int32(bridge.Index)
	info := nl.NewRtAttr(unix.IFLA_LINKINFO, nil)
	info.AddRtAttr(unix.IFLA_INFO_KIND, nl.NonZeroTerminated(bridge.Type()))
	info.AddRtAttr(unix.IFLA_INFO_DATA, nil).AddRtAttr(kind, value)
	request := nl.NewNetlinkRequest(unix.RTM_NEWLINK, unix.NLM_F_ACK)
	request.AddData(head)
	request.AddData(info)
	_, err := request.Execute(unix.NETLINK_ROUTE, 0)
	return err
}
