package show

import (
	"cmp"
	"fmt"
	"maps"
	"slices"
	"strconv"
	"strings"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/tree"
)

// TranslationsPath is what [Translations] needs.
const TranslationsPath = "MCAST/translations"

// A Translation is a rule, with what it has done. Its addresses and prefixes are as they were configured.
type Translation struct {
	Name         string `json:"name"`
	OuterSources string `json:"outer-sources,omitzero"`
	OuterGroups  string `json:"outer-groups"`
	FromInstance string `json:"from-instance,omitzero"`
	Interface    string `json:"interface,omitzero"`
	InnerSources string `json:"inner-sources,omitzero"`
	InnerGroups  string `json:"inner-groups"`
	OuterPort    uint16 `json:"outer-port,omitzero"`
	InnerPort    uint16 `json:"inner-port,omitzero"`
	TTL          uint8  `json:"ttl,omitzero"`
	DSCP         *uint8 `json:"dscp,omitzero"`
	Static       bool   `json:"static"`
	Wanted       uint32 `json:"wanted-channels"`
	Packets      uint64 `json:"packets"`
	Failed       uint64 `json:"failed"`
}

// Translations returns them by name.
func Translations(root *tree.Node) (rows []Translation) {
	var multicast gen.NetworkInstance_Multicast
	Find(root, "MCAST").Read(&multicast)
	for _, name := range slices.Sorted(maps.Keys(multicast.Translation)) {
		t := multicast.Translation[name]
		rows = append(rows, Translation{
			Name: name, OuterSources: t.GetOuterSources(), OuterGroups: t.GetOuterGroups(), FromInstance: t.GetFromInstance(), Interface: t.GetInterface(),
			InnerSources: cmp.Or(t.GetInnerSources(), t.GetOuterSources()), InnerGroups: cmp.Or(t.GetInnerGroups(), t.GetOuterGroups()),
			OuterPort: t.GetOuterPort(), InnerPort: t.GetInnerPort(), TTL: t.GetTtl(), DSCP: t.Dscp, Static: t.GetStatic(),
			Wanted: t.GetWantedChannels(), Packets: t.GetCounters().GetPackets(), Failed: t.GetCounters().GetFailed(),
		})
	}
	return rows
}

// Cells implements [Row].
func (t Translation) Cells() []string {
	var changes []string
	if t.InnerPort != 0 {
		changes = append(changes, fmt.Sprintf("port=%s%d", Either(t.OuterPort != 0, fmt.Sprint(t.OuterPort, ">"), ""), t.InnerPort))
	}
	if t.TTL != 0 {
		changes = append(changes, fmt.Sprint("ttl=", t.TTL))
	}
	if t.DSCP != nil {
		changes = append(changes, fmt.Sprint("dscp=", *t.DSCP))
	}
	channels := func(sources, groups string) string { return fmt.Sprintf("(%s,%s)", cmp.Or(sources, "*"), groups) }
	return []string{
		t.Name, channels(t.OuterSources, t.OuterGroups), t.FromInstance, t.Interface, channels(t.InnerSources, t.InnerGroups), strings.Join(changes, ","),
		Either(t.Static, "static", strconv.FormatUint(uint64(t.Wanted), 10)), strconv.FormatUint(t.Packets, 10), strconv.FormatUint(t.Failed, 10),
	}
}
