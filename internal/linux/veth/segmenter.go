package veth

import (
	"errors"
	"fmt"
	"strings"

	"github.com/safchain/ethtool"
	"github.com/vishvananda/netlink"

	"github.com/coppice-net/coppice/internal/linux/rtnl"
)

// A segmenter is a veth pair whose entrance has no offloads. So the kernel finishes the
// checksum of each frame that is sent through it, and splits one that is too long.

// Segmenter returns the names of the two ends of a portal's segmenter. They look like those
// of far ends, and no aggregate has them, since no interface's name has a slash.
func Segmenter(aggregate string) (entrance, exit string) {
	return FarEnd(aggregate + "/entrance"), FarEnd(aggregate + "/exit")
}

// EnsureSegmenter makes a portal's segmenter, or puts right what is amiss with it. It
// reports whether the interfaces must be listed again.
func EnsureSegmenter(aggregate string, links map[string]rtnl.Link, cards *ethtool.Ethtool) (changed bool, err error) {
	entrance, exit := Segmenter(aggregate)
	alias := "the segmenter of " + aggregate
	if links[entrance].Index == 0 || links[entrance].Parent != links[exit].Index || links[exit].Index == 0 {
		changed = true
		err = replaceSegmenter(entrance, exit, alias, links)
		if err != nil {
			return changed, err
		}
		links = nil
	}
	err = turnOffloadsOff(entrance, cards)
	if err != nil {
		return changed, fmt.Errorf("turn off the offloads of %s: %w", entrance, err)
	}
	for _, name := range []string{entrance, exit} {
		if isSetUp(links[name], alias) && links[name].Enabled {
			continue
		}
		changed = true
		err = errors.Join(err, setUp(name, alias), netlink.LinkSetUp(byName(name)))
	}
	return changed, err
}

// replaceSegmenter first removes any end that is left, under whatever name.
func replaceSegmenter(entrance, exit, alias string, links map[string]rtnl.Link) error {
	for _, l := range links {
		if l.Kind != "veth" || l.Name != entrance && l.Name != exit && l.Alias != alias {
			continue
		}
		if err := Delete(l); err != nil {
			return err
		}
	}
	pair := &netlink.Veth{LinkAttrs: netlink.NewLinkAttrs(), PeerName: exit}
	pair.Name = entrance
	if err := netlink.LinkAdd(pair); err != nil {
		return fmt.Errorf("make the segmenter's veth: %w", err)
	}
	return nil
}

func turnOffloadsOff(name string, cards *ethtool.Ethtool) error {
	features, err := cards.Features(name)
	if err != nil {
		return err
	}
	changes := map[string]bool{}
	for feature, on := range features {
		offload := strings.HasPrefix(feature, "tx-checksum") || strings.HasPrefix(feature, "tx-gso") || strings.HasSuffix(feature, "-segmentation")
		if on && offload {
			changes[feature] = false
		}
	}
	if len(changes) == 0 {
		return nil
	}
	return cards.Change(name, changes)
}
