package running

// A saved configuration worked once, but the machine may have changed since: a new NIC may
// have a smaller MTU, say. A start then leaves out the smallest part that the kernel
// refuses. The part stays in the configuration, and is tried again.

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/internal/router"
	"github.com/coppice-net/coppice/internal/shared/fault"
	"github.com/coppice-net/coppice/server/internal/config"
)

// An omission is a part of the configuration that is not in force.
type omission struct {
	part  tree.Selection // with no wildcards
	cause error
}

func (o omission) String() string {
	if len(o.part) > 1 {
		return fmt.Sprintf("left out the whole interface (%v)", o.cause)
	}
	return fmt.Sprintf("left out %v (%v)", o.part[0], o.cause)
}

func without(root *tree.Node, omitted []omission) *tree.Node {
	root = root.Clone()
	for _, o := range omitted {
		root.Delete(o.part)
	}
	return root
}

func interfaceAt(name string) tree.Path { return tree.At("interfaces/interface", name) }

// applyWhatWorks applies a configuration, without the parts that the kernel refuses.
func (c *Config) applyWhatWorks(saved config.Saved) error {
	var omitted []omission
	refusal := c.apply(saved, nil)
	for refusal != nil {
		part, next := c.findRefusedPart(saved, omitted, refusal)
		if part == nil {
			return next
		}
		omitted = append(omitted, omission{part: part, cause: refusal})
		refusal = next
	}
	return nil
}

// findRefusedPart tries a configuration without each suspect part in turn. The refused one
// is the first whose absence changes the result, and that result is returned with it.
func (c *Config) findRefusedPart(saved config.Saved, omitted []omission, refusal error) (tree.Selection, error) {
	for _, part := range suspects(without(saved.Tree, omitted), refusal) {
		p, err := c.plan(saved, append(slices.Clip(omitted), omission{part: part, cause: refusal}))
		if err != nil && !isWrongType(err) {
			continue // another setting depends on this part
		}
		if err == nil {
			err = c.configure(p, func() error { return nil })
		}
		if errors.Is(err, router.ErrStopped) {
			return nil, err
		}
		if err == nil || err.Error() != refusal.Error() {
			return part, err
		}
	}
	return nil, refusal
}

// isWrongType reports whether an interface of this machine is not of its configured type.
func isWrongType(err error) bool {
	located, isLocated := errors.AsType[*tree.Error](err)
	return isLocated && located.Path.Schema() == interfaceAt("*").To("config/type").Schema()
}

// refusable names the leaves of an interface that the kernel may refuse one by one.
var refusable = []string{"type", "mtu", "mac-address", "link-bandwidth", "aggregate-id"}

// suspects returns the parts that concern the interface of a refusal, the smallest first:
// single leaves, addresses, its entry under /interfaces, and last its entries in all lists.
func suspects(root *tree.Node, refusal error) []tree.Selection {
	located, isLocated := errors.AsType[*tree.Error](refusal)
	if !isLocated || len(located.Path) < 2 || located.Path[1].Schema != interfaceAt("*").Schema() {
		return nil
	}
	name := located.Path[1].Key
	isEntry := func(s tree.Step) bool { return s.Schema.Name == "interface" && s.Key == name }

	var leaves, addresses []tree.Selection
	var entries tree.Selection
	root.EachLeaf(nil, func(at tree.Path, leaf *tree.Node) {
		entry := slices.IndexFunc(at, isEntry)
		parent := len(at) - 2
		switch {
		case leaf.Schema.Name == "aggregate-id" && leaf.Values[0] == name: // its members cannot stay without it
			entries = append(entries, slices.Clone(at))
		case entry < 0:
		case slices.Contains(refusable, leaf.Schema.Name):
			leaves = append(leaves, tree.Selection{slices.Clone(at)})
		case leaf.Schema.IsKey() && leaf.Schema.Name == "ip":
			addresses = append(addresses, tree.Selection{slices.Clone(at[:parent+1])})
		case leaf.Schema.IsKey() && parent == entry:
			entries = append(entries, slices.Clone(at[:parent+1]))
		}
	})
	parts := slices.Concat(leaves, addresses)
	if root.Find(interfaceAt(name)...) != nil {
		parts = append(parts, tree.Selection{interfaceAt(name)})
	}
	if len(entries) > 0 {
		parts = append(parts, entries)
	}
	return parts
}

// stillOmitted returns the omissions that a new configuration does not touch. So they
// stand in the way of no other change.
func (c *Config) stillOmitted(next *tree.Node) []omission {
	isChanged := func(at tree.Path) bool { return !equal(c.current.Tree.Find(at...), next.Find(at...)) }
	return slices.DeleteFunc(slices.Clone(c.omitted), func(o omission) bool { return slices.ContainsFunc(o.part, isChanged) })
}

// retryOmitted puts in force each part that the kernel now accepts.
func (c *Config) retryOmitted() {
	for n := range slices.Backward(c.omitted) {
		_ = c.apply(c.current, slices.Delete(slices.Clone(c.omitted), n, n+1)) // the fault shows a failure
	}
}

func (c *Config) setOmitted(omitted []omission) {
	c.omitted = omitted
	var lines []string
	for _, o := range omitted {
		lines = append(lines, o.String())
	}
	var err error
	if len(lines) > 0 {
		err = errors.New(strings.Join(lines, "; "))
	}
	c.options.Faults.Report(fault.ConfigurationFile, config.SavedPath(c.options.StateDir), err)
}
