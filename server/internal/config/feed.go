package config

import (
	"slices"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/protocols/membership"
	"github.com/coppice-net/coppice/protocols/membership/host"
	"github.com/coppice-net/coppice/protocols/pim"
)

// A feedConverter converts the links that want reports.
type feedConverter struct{ *converter }

// feed converts PIM's side of a link that wants reports.
func (c feedConverter) feed(at tree.Path, model *gen.NetworkInstance_Protocol_Pim_Interface_Feed, settings *pim.InterfaceConfig) {
	settings.SendReports = model.GetSendReports()
	settings.ReportedGroups = c.groupPrefixes(at.To("groups"), eitherFamily, model.GetGroups())
}

// hostOnFeeds gives the host's role to each feed that wants reports. An entry in IGMP or MLD may refine that.
func (c feedConverter) hostOnFeeds(f inet.Family) {
	family := &c.instance.Families[f]
	for name, settings := range family.PIMInterfaces {
		if settings.SendReports {
			config := host.DefaultConfig()
			config.Format = host.Standard // the other network knows no other
			family.Hosts[name] = config
		}
	}
}

// feedRole takes a feed's entry in IGMP or MLD.
func (c feedConverter) feedRole(at tree.Path, f inet.Family, i *gen.NetworkInstance_Protocol_Igmp_Interface, settings membership.Config) {
	name, family := i.GetInterfaceId(), &c.instance.Families[f]
	config := hostSettings(settings, i.GetProxy().GetRecordFormat())
	if !c.isSet(at.To("proxy/config/record-format")) {
		config.Format = host.Standard
	}
	family.Hosts[name] = config
	if family.FeedChannels == nil {
		family.FeedChannels = map[string][]inet.Channel{}
	}
	slices.SortFunc(settings.Static, inet.Channel.Compare)
	family.FeedChannels[name] = slices.Compact(settings.Static)
}
