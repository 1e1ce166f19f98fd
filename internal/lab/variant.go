package lab

import (
	"slices"

	"go.yaml.in/yaml/v3"
)

// A Variant is one run of a lab, with further settings.
type Variant struct {
	Name     string
	Settings map[string]yaml.Node

	line int
}

// UnmarshalYAML refuses unknown fields, and keeps the line for error messages.
func (v *Variant) UnmarshalYAML(doc *yaml.Node) error {
	type plain Variant
	v.line = doc.Line
	return decodeStrictly(doc, (*plain)(v), "name", "settings")
}

// Runs returns a topology for each variant, or just t if it has none.
func (t *Topology) Runs() (runs []*Topology) {
	for _, v := range t.Variants {
		run := *t
		run.Variant = v
		run.Variants = nil
		run.Links = nil
		for _, l := range t.Links { // events change them
			run.Links = append(run.Links, new(*l))
		}
		runs = append(runs, &run)
	}
	if runs == nil {
		return []*Topology{t}
	}
	return runs
}

func (t *Topology) checkVariants() error {
	for n, v := range t.Variants {
		if v.Name == "" || slices.ContainsFunc(t.Variants[:n], func(other Variant) bool { return other.Name == v.Name }) {
			return errorAt(v.line, "each variant needs a name of its own")
		}
	}
	for _, run := range t.Runs() {
		if err := run.checkSettings(); err != nil {
			return err
		}
	}
	return nil
}
