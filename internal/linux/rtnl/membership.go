package rtnl

import (
	"encoding/binary"
	"encoding/hex"
	"errors"
	"io/fs"
	"net/netip"
	"os"
	"strconv"
	"strings"
)

// Memberships returns the groups that the kernel has joined, by the index of their interface.
// Netlink tells those of IPv4 only from Linux 6.15 on, so they are read from /proc.
func Memberships() (map[int][]netip.Addr, error) {
	igmp, err := os.ReadFile("/proc/self/net/igmp")
	if err != nil {
		return nil, err
	}
	mld, err := os.ReadFile("/proc/self/net/igmp6")
	if err != nil && !errors.Is(err, fs.ErrNotExist) { // a kernel may have no IPv6
		return nil, err
	}
	groups := map[int][]netip.Addr{}
	addIGMPGroups(groups, string(igmp))
	addMLDGroups(groups, string(mld))
	return groups, nil
}

// addIGMPGroups takes a line for each interface, followed by an indented one for each of its groups.
// Those are hexadecimal words in the machine's own order.
func addIGMPGroups(groups map[int][]netip.Addr, table string) {
	index := 0
	for line := range strings.Lines(table) {
		fields := strings.Fields(line)
		if len(fields) == 0 {
			continue
		}
		if line[0] != '\t' {
			index, _ = strconv.Atoi(fields[0]) // the heading has no groups
			continue
		}
		word, err := strconv.ParseUint(fields[0], 16, 32)
		if err == nil {
			group, _ := netip.AddrFromSlice(binary.NativeEndian.AppendUint32(nil, uint32(word)))
			groups[index] = append(groups[index], group)
		}
	}
}

// addMLDGroups takes a line for each group, which starts with an interface's index and name.
func addMLDGroups(groups map[int][]netip.Addr, table string) {
	for line := range strings.Lines(table) {
		fields := strings.Fields(line)
		if len(fields) < 3 {
			continue
		}
		index, _ := strconv.Atoi(fields[0])
		octets, _ := hex.DecodeString(fields[2])
		if group, valid := netip.AddrFromSlice(octets); valid {
			groups[index] = append(groups[index], group)
		}
	}
}
