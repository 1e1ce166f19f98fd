package tree_test

import (
	"maps"
	"net/netip"
	"slices"
	"strconv"
	"strings"
	"sync"

	"github.com/openconfig/goyang/pkg/yang"
	"pgregory.net/rapid"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/testkit"
	"github.com/coppice-net/coppice/protocols/inet"
)

// This file draws valid configurations. It reads only the schema that ygot generated, so
// that a fault in tree's own reading of the models cannot hide.

// An object is a container or a list entry, ready to be marshalled as JSON.
type object = map[string]any

// settings returns every leaf and leaf-list that can be configured. A list key stands for
// itself and for its copy under config.
var settings = sync.OnceValue(func() (leaves []*yang.Entry) {
	schema, err := gen.UnzipSchema()
	if err != nil {
		panic(err)
	}
	var walk func(e *yang.Entry)
	walk = func(e *yang.Entry) {
		switch {
		case e.ReadOnly():
		case e.IsDir():
			for _, name := range slices.Sorted(maps.Keys(e.Dir)) {
				walk(e.Dir[name])
			}
		case !isKeyOf(e.Parent.Parent, e.Name):
			leaves = append(leaves, e)
		}
	}
	walk(schema["Root"])
	return leaves
})

func isKeyOf(list *yang.Entry, name string) bool {
	return slices.Contains(strings.Fields(list.Key), name)
}

func isKey(leaf *yang.Entry) bool { return isKeyOf(leaf.Parent, leaf.Name) }

// isReference reports whether a leaf names something elsewhere in the configuration.
func isReference(leaf *yang.Entry) bool { return leaf.Type.Kind == yang.Yleafref && !isKey(leaf) }

// target returns the leaf that a leafref points to.
func target(leaf *yang.Entry) *yang.Entry {
	e := leaf
	for name := range strings.SplitSeq(leaf.Type.Path, "/") {
		name = name[strings.Index(name, ":")+1:]
		switch name {
		case "":
			for e.Parent != nil {
				e = e.Parent
			}
		case "..":
			e = e.Parent
		case "state": // the generator points each leafref at the copy that its structs stand for
			e = e.Dir["config"]
		default:
			e = e.Dir[name]
		}
	}
	return e
}

func typeOf(leaf *yang.Entry) *yang.YangType {
	if leaf.Type.Kind == yang.Yleafref {
		return typeOf(target(leaf))
	}
	return leaf.Type
}

// names returns those of an enumeration or an identityref.
func names(y *yang.YangType) (all []string) {
	if y.Kind == yang.Yenum {
		all = y.Enum.Names()
	}
	if y.Kind == yang.Yidentityref {
		for _, identity := range y.IdentityBase.Values {
			all = append(all, identity.Name)
		}
	}
	return slices.Sorted(slices.Values(all))
}

// number returns n in the form of RFC 7951, where 64-bit numbers are strings.
func number(y *yang.YangType, n uint64) any {
	if y.Kind == yang.Yuint64 {
		return strconv.FormatUint(n, 10)
	}
	return n
}

// addressFamilies has the typedefs of addresses and prefixes.
var addressFamilies = map[string][]inet.Family{
	"dotted-quad":  {inet.IPv4},
	"ipv4-address": {inet.IPv4},
	"ipv4-prefix":  {inet.IPv4},
	"ipv6-address": {inet.IPv6},
	"ipv6-prefix":  {inet.IPv6},
	"ip-address":   {inet.IPv4, inet.IPv6},
	"ip-prefix":    {inet.IPv4, inet.IPv6},
}

// drawValue draws a valid value in its canonical form.
func drawValue(t *rapid.T, y *yang.YangType) any {
	switch {
	case y.Kind == yang.Ybool:
		return rapid.Bool().Draw(t, "boolean")
	case names(y) != nil:
		return rapid.SampledFrom(names(y)).Draw(t, "name")
	case y.Kind != yang.Ystring:
		r := rapid.SampledFrom(y.Range).Draw(t, "range")
		return number(y, rapid.Uint64Range(r.Min.Value, r.Max.Value).Draw(t, "number"))
	case addressFamilies[y.Name] != nil:
		family := rapid.SampledFrom(addressFamilies[y.Name]).Draw(t, "family")
		a := testkit.Addr(family).Filter(func(a netip.Addr) bool { return !a.Is4In6() }).Draw(t, "address")
		if strings.HasSuffix(y.Name, "-prefix") {
			return netip.PrefixFrom(a, rapid.IntRange(0, a.BitLen()).Draw(t, "bits")).Masked().String()
		}
		return a.String()
	case len(y.Pattern) > 0:
		return strings.ToLower(rapid.StringMatching(y.Pattern[0]).Draw(t, "text"))
	}
	return rapid.StringMatching(`[a-z0-9é"\\/:\]<= ]{1,8}`).Draw(t, "text")
}

// A site is the place of one setting in a configuration that was drawn.
type site struct {
	root   object
	leaf   *yang.Entry
	parent object // has the leaf as a member
	// The innermost list above the leaf, if there is one.
	list          *yang.Entry
	holder, entry object // the holder has the list as a member
}

// drawConfig draws a configuration with these settings, and returns the place of the last.
func drawConfig(t *rapid.T, leaves ...*yang.Entry) (last site) {
	root := object{}
	for _, leaf := range leaves {
		last = drawSetting(t, root, leaf)
	}
	return last
}

func drawSetting(t *rapid.T, root object, leaf *yang.Entry) site {
	s := descend(t, root, leaf.Parent)
	s.leaf = leaf
	switch {
	case isKey(leaf): // it came with its entry
	case isReference(leaf):
		s.parent[leaf.Name] = descend(t, root, target(leaf).Parent).parent[target(leaf).Name]
	case leaf.IsLeafList():
		value := rapid.Custom(func(t *rapid.T) any { return drawValue(t, leaf.Type) })
		s.parent[leaf.Name] = rapid.SliceOfNDistinct(value, 1, 3, rapid.ID).Draw(t, "values")
	default:
		s.parent[leaf.Name] = drawValue(t, leaf.Type)
	}
	return s
}

// descend makes the way down to a container or a list entry, which becomes the site's parent.
func descend(t *rapid.T, root object, e *yang.Entry) site {
	if e.Parent == nil {
		return site{root: root, parent: root}
	}
	s := descend(t, root, e.Parent)
	if e.IsList() {
		s.list = e
		s.holder = s.parent
		s.entry = drawEntry(t, s.holder, e)
		s.parent = s.entry
		return s
	}
	if s.parent[e.Name] == nil {
		s.parent[e.Name] = object{}
	}
	s.parent = s.parent[e.Name].(object)
	return s
}

// drawEntry picks an entry of a list, or adds one.
func drawEntry(t *rapid.T, holder object, list *yang.Entry) object {
	entries, _ := holder[list.Name].([]object)
	if len(entries) > 0 && rapid.Bool().Draw(t, "reuse") {
		return rapid.SampledFrom(entries).Draw(t, "entry")
	}
	keys := object{}
	for key := range strings.FieldsSeq(list.Key) {
		keys[key] = drawValue(t, typeOf(list.Dir[key]))
	}
	entry := maps.Clone(keys)
	entry["config"] = keys
	for _, other := range entries {
		differs := func(key string) bool { return other[key] != keys[key] }
		if !slices.ContainsFunc(strings.Fields(list.Key), differs) {
			return other
		}
	}
	holder[list.Name] = append(entries, entry)
	return entry
}

// value returns the setting's value, or the first of a leaf-list.
func (s site) value() any {
	if values, ok := s.parent[s.leaf.Name].([]any); ok {
		return values[0]
	}
	return s.parent[s.leaf.Name]
}

// set gives the setting one value. A key's entry becomes the only one of its list, so that
// the new key is not another's.
func (s site) set(value any) {
	s.parent[s.leaf.Name] = value
	switch {
	case s.leaf.IsLeafList():
		s.parent[s.leaf.Name] = []any{value}
	case isKey(s.leaf):
		s.config()[s.leaf.Name] = value
		s.holder[s.list.Name] = []object{s.entry}
	}
}

// config returns the container config of the site's list entry.
func (s site) config() object { return s.entry["config"].(object) }
