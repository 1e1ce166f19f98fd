package show

import (
	"fmt"

	"github.com/coppice-net/coppice/internal/manage/client"
	"github.com/coppice-net/coppice/internal/manage/tree"
)

// Difference returns a line for each leaf that two configurations do not share, with
// - before the old value and + before the new one.
func Difference(before, after *tree.Node) []string {
	d := &difference{before: before}
	tree.All().Diff(before, after, nil, d)
	return d.lines
}

type difference struct {
	before *tree.Node
	lines  []string
}

func (d *difference) Update(at tree.Path, leaf *tree.Node) {
	d.Delete(at)
	d.add('+', at, leaf)
}

func (d *difference) Delete(at tree.Path) {
	if old := d.before.Find(at...); old != nil {
		old.EachLeaf(at, func(at tree.Path, leaf *tree.Node) { d.add('-', at, leaf) })
	}
}

func (d *difference) add(sign rune, at tree.Path, leaf *tree.Node) {
	if leaf.Schema.Type.IsSecret() {
		leaf = &tree.Node{Step: leaf.Step, Values: []string{tree.Hidden}}
	}
	if !leaf.Schema.IsKey() {
		d.lines = append(d.lines, fmt.Sprintf("%c %s = %s", sign, Plain(client.Shorten(at.String())), leaf.JSON(tree.Plain)))
	}
}
