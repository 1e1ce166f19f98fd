// Package bench carries the figures of benchmarks to tools/bench, from guests too, and
// sums them up there.
package bench

import (
	"encoding/json"
	"fmt"
	"slices"
	"strings"
)

// Ours is who a sample is of, unless it is a peer's.
const Ours = "Coppice"

// A Sample is one measurement. Those of one work and unit make a table, with a row for
// each case and a column for each who.
type Sample struct {
	Work, Unit, Case, Who string
	Value                 float64
}

const marker = "sample: "

// Print writes it to standard output at once, so that progress can be shown.
func (s Sample) Print() {
	text, err := json.Marshal(s)
	if err != nil {
		text = []byte(err.Error())
	}
	fmt.Printf("\n%s%s\n", marker, text)
}

// Parse reads a line that [Sample.Print] wrote.
func Parse(line string) (s Sample, ok bool) {
	text, marked := strings.CutPrefix(strings.TrimSpace(line), marker)
	return s, marked && json.Unmarshal([]byte(text), &s) == nil
}

// A Table is the samples of one work and unit. Its cases and whos are in the order of their first sample.
type Table struct {
	Work, Unit  string
	Cases, Whos []string

	values map[[2]string][]float64
}

// Tables sorts samples into them.
func Tables(samples []Sample) (tables []*Table) {
	note := func(list *[]string, name string) {
		if !slices.Contains(*list, name) {
			*list = append(*list, name)
		}
	}
	for _, s := range samples {
		at := slices.IndexFunc(tables, func(t *Table) bool { return t.Work == s.Work && t.Unit == s.Unit })
		if at < 0 {
			at, tables = len(tables), append(tables, &Table{Work: s.Work, Unit: s.Unit, values: map[[2]string][]float64{}})
		}
		t, cell := tables[at], [2]string{s.Case, s.Who}
		note(&t.Cases, s.Case)
		note(&t.Whos, s.Who)
		t.values[cell] = append(t.values[cell], s.Value)
	}
	return tables
}

// A Summary is of one cell of a table.
type Summary struct {
	Count               int
	Least, Median, Most float64
}

// Cell returns the zero Summary if there is no sample.
func (t *Table) Cell(row, who string) Summary {
	v := slices.Sorted(slices.Values(t.values[[2]string{row, who}]))
	if len(v) == 0 {
		return Summary{}
	}
	return Summary{len(v), v[0], (v[(len(v)-1)/2] + v[len(v)/2]) / 2, v[len(v)-1]}
}
