package bench_test

import (
	"encoding/xml"
	"strings"
	"testing"

	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/internal/testkit/bench"
)

func TestSamplesBecomeATableAndAPlot(t *testing.T) {
	var samples []bench.Sample
	for line := range strings.Lines(`goos: linux
sample: {"Work": "a <b>", "Unit": "ms", "Case": "one", "Who": "Coppice", "Value": 1}
sample: {"Work": "a <b>", "Unit": "ms", "Case": "one", "Who": "peer", "Value": 12345}
sample: {"Work": "other", "Unit": "ms", "Case": "one", "Who": "Coppice", "Value": 7}
sample: {"Work": "a <b>", "Unit": "ms", "Case": "one", "Who": "Coppice", "Value": 900}
sample: {"Work": "a <b>", "Unit": "ms", "Case": "one", "Who": "Coppice", "Value": 123.45}`) {
		if s, ok := bench.Parse(line); ok {
			samples = append(samples, s)
		}
	}
	tables := bench.Tables(samples)
	if got := tables[0].Markdown(); len(tables) != 2 || !strings.HasSuffix(got, "| one | 123 (1 to 900, n=3) | 12300 | 0.01 |\n") {
		t.Errorf("%d tables, and\n%s", len(tables), got)
	}
	var plot struct {
		Texts []string `xml:"text"`
	}
	testkit.Must(t, xml.Unmarshal([]byte(tables[0].SVG()), &plot))
	if got := strings.Join(plot.Texts, "|"); got != "a <b> (ms)|one|123, Coppice|12300, peer" {
		t.Error("the plot says", got)
	}
}
