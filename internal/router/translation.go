package router

import (
	"github.com/coppice-net/coppice/internal/router/control"
	"github.com/coppice-net/coppice/internal/shared/fault"
	"github.com/coppice-net/coppice/protocols/forwarding"
	"github.com/coppice-net/coppice/protocols/inet"
)

// lend carries an instance's requests for outer channels to the instances that have them. That is
// the only way by which one instance reaches another.
func (l *loop) lend(f inet.Family, changes []control.LoanChange) {
	for _, c := range changes {
		if lender := l.instances.named(c.VRF); lender != nil {
			lender.planes[f].Lend(c)
		}
	}
}

// followTranslations gives the dataplane the rules, for the ports and VRFs that it has now.
func (m *linkManager) followTranslations() {
	byVRF := map[string][]forwarding.Translation{}
	for vrf, instance := range m.config.Instances {
		for _, family := range instance.Families {
			byVRF[vrf] = append(byVRF[vrf], family.PIM.Translations.All()...)
		}
	}
	m.report(fault.InstallRoutes, "translations", m.forwarder.SetTranslations(byVRF))
}
