package metrics

import (
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/prometheus/client_golang/prometheus"

	"github.com/coppice-net/coppice/internal/released"
)

// A Desc tells its name and labels only in its text.
var descText = regexp.MustCompile(`^Desc\{fqName: "(\w+)".* variableLabels: \{([\w,]*)\}\}$`)

// The labels are one fact, since a new label splits the series that a query expects.
func TestReleasedMetrics(t *testing.T) {
	today := released.List{}
	for _, m := range newCollector(nil).metrics {
		parts := descText.FindStringSubmatch(m.desc.String())
		if parts == nil {
			t.Fatal("cannot read", m.desc)
		}
		labels := slices.Sorted(strings.SplitSeq(parts[2], ","))
		today.Add(parts[1], strings.ToLower(m.kind.ToDTO().String()), "labels {"+strings.Join(labels, ",")+"}")
	}
	descs := make(chan *prometheus.Desc, 100)
	healthCollector{}.Describe(descs)
	close(descs)
	for desc := range descs {
		parts := descText.FindStringSubmatch(desc.String())
		today.Add(parts[1], "labels {"+strings.Join(slices.Sorted(strings.SplitSeq(parts[2], ",")), ",")+"}")
	}
	released.Check(t, "metrics.txt", today)
}
