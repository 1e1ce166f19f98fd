// Package config turns the configuration tree into the router's settings, and keeps it on disk.
//
// Package tree has checked each value against the models. [Convert] checks the rules that
// relate several settings, and builds the engines' own types, with a file for each feature.
// [Saved] is config.json in the state directory, which is replaced in one step.
package config

import (
	"cmp"
	"errors"
	"maps"
	"net/netip"
	"slices"
	"strings"
	"time"
	"unicode"

	"github.com/coppice-net/coppice/gen"
	"github.com/coppice-net/coppice/internal/health"
	"github.com/coppice-net/coppice/internal/manage/tree"
	"github.com/coppice-net/coppice/internal/router"
	"github.com/coppice-net/coppice/internal/shared/logging"
	"github.com/coppice-net/coppice/protocols/inet"
	"github.com/coppice-net/coppice/server/internal/accounting"
)

// Settings are a configuration in the types of the code that acts on it.
type Settings struct {
	router.Config

	Accounting accounting.Config
	Health     map[string]health.Config // by VRF, and for the default instance under no name
	LogLevels  logging.Levels
}

// Convert checks what the schema cannot, and returns the settings. Its error is a [tree.Error].
func Convert(root *tree.Node) (Settings, error) {
	c := converter{given: root, tree: root.Clone().Mirror(), claims: map[string]string{}}
	c.tree.Read(&c.root)
	c.links()
	c.acls()
	c.instances()
	translationConverter{&c}.connectTranslations()
	aggregateConverter{&c}.aggregates()
	c.daemon()
	if fault, failed := errors.AsType[*tree.Error](c.err); failed {
		fault.Line = root.LineOf(fault.Path)
		return Settings{}, fault
	}
	return c.config, nil
}

// A converter runs to the end, and keeps the first fault that it finds.
type converter struct {
	given  *tree.Node
	tree   *tree.Node // with the defaults
	root   gen.Root
	sets   [inet.Families]map[string]inet.Ranges
	config Settings
	err    error

	// These are the network instance that is being converted, and its result.
	in       Instance
	instance *instanceSettings

	allTranslations []translation
	claims          map[string]string // the holder of each resource that cannot be shared
	entries         int               // in the aggregates' dataplane

	rangeChannels int // that the ranges of static groups stand for
}

func (c *converter) isSet(at tree.Path) bool { return c.given.Find(at...) != nil }

// onlyIf refuses some leaves where they would do nothing.
func (c *converter) onlyIf(at tree.Path, applies bool, when string, leaves ...string) {
	for _, leaf := range leaves {
		c.require(applies || !c.isSet(at.To(leaf)), at.To(leaf), "this applies only %s", when)
	}
}

// claim requires that nobody else holds a resource.
func (c *converter) claim(at tree.Path, what, holder string) {
	other := cmp.Or(c.claims[what], holder)
	c.claims[what] = other
	c.require(other == holder, at, "%s is taken by %s", what, other)
}

func (c *converter) require(ok bool, at tree.Path, format string, args ...any) {
	if !ok && c.err == nil {
		c.err = at.Errorf(format, args...)
	}
}

// interfaceName follows the kernel's dev_valid_name.
func (c *converter) interfaceName(at tree.Path, name string) {
	const maxLen = 15
	forbidden := func(r rune) bool { return r == '/' || r == ':' || unicode.IsSpace(r) }
	c.require(len(name) <= maxLen && name != "." && name != ".." && !strings.ContainsFunc(name, forbidden), at,
		"not the name of a Linux interface, which has up to %d octets and no slash, colon or space", maxLen)
}

func (c *converter) protocolInterface(at tree.Path, name string, ref *string) {
	c.interfaceName(at, name)
	c.claimInterface(at, name)
	if ref != nil {
		c.require(*ref == name, at.To("interface-ref/config/interface"), "%q differs from the interface-id", *ref)
	}
}

// addr parses an address that the schema has checked. It is invalid if unset.
func addr(text string) netip.Addr {
	a, _ := netip.ParseAddr(text)
	return a
}

// or returns a leaf's value, or unset if it has none. Unlike cmp.Or, it keeps a value of zero.
func or[T any](leaf *T, unset T) T { return *cmp.Or(leaf, &unset) }

type unsigned interface{ ~uint8 | ~uint16 | ~uint32 }

func seconds[N unsigned](n N) time.Duration      { return time.Duration(n) * time.Second }
func milliseconds[N unsigned](n N) time.Duration { return time.Duration(n) * time.Millisecond }

// sorted yields a map in the order of its keys, so that the first fault is always the same.
func sorted[K cmp.Ordered, V any](m map[K]V) func(func(K, V) bool) {
	return func(yield func(K, V) bool) {
		for _, key := range slices.Sorted(maps.Keys(m)) {
			if !yield(key, m[key]) {
				return
			}
		}
	}
}
