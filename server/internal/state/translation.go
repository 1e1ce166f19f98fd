package state

import (
	"strings"

	"github.com/coppice-net/coppice/dataplane/forward"
	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/internal/router/control"
	"github.com/coppice-net/coppice/protocols/inet"
)

// translationTables has a table for each family, since a rule may move from one to the other.
type translationTables [inet.Families]*rowTable[string, control.TranslationState]

func (s *instance) addTranslations() {
	at := s.name.TranslationsPath()
	for f := range inet.Families {
		s.translations[f] = add(s, rowTable[string, control.TranslationState]{
			schema:  at.To("translation").Schema(),
			compare: strings.Compare,
			path:    func(name string) tree.Path { return at.To("translation", name) },
			render:  s.renderTranslation,
			shared:  true,
		})
	}
}

func (s *instance) renderTranslation(n *tree.Node, name string, state *control.TranslationState, live bool) {
	var counted forward.TranslationCounters
	if live {
		counted = s.dataplane.Translated(name)
	}
	n.Write(&gen.NetworkInstance_Multicast_Translation{
		WantedChannels: new(uint32(state.Wanted)),
		Counters: &gen.NetworkInstance_Multicast_Translation_Counters{
			Packets: &counted.Packets, Octets: &counted.Octets, Failed: &counted.Failed, LastPacket: s.packetTime(counted.LastPacket),
		},
	})
}
