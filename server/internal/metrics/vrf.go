package metrics

import (
	"slices"

	"github.com/prometheus/client_golang/prometheus"
	dto "github.com/prometheus/client_model/go"

	"github.com/coppice-net/coppice/internal/manage/tree"
)

// send adds the label vrf to a sample of a VRF. Those of the default instance have no such
// label, not even an empty one, so their lines are the same whether there are VRFs or not.
func send(out chan<- prometheus.Metric, vrf string, desc *prometheus.Desc, kind prometheus.ValueType, value float64, labels ...string) {
	sample, err := prometheus.NewConstMetric(desc, kind, value, labels...)
	switch {
	case err != nil:
	case vrf == "":
		out <- sample
	default:
		out <- inVRF{sample, tree.Printable(vrf)}
	}
}

type inVRF struct {
	prometheus.Metric

	vrf string
}

func (m inVRF) Write(out *dto.Metric) error {
	err := m.Metric.Write(out)
	out.Label = append(slices.Clip(out.GetLabel()), &dto.LabelPair{Name: new("vrf"), Value: &m.vrf})
	return err
}
