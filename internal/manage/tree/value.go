package tree

import (
	"errors"
	"fmt"
	"maps"
	"net/netip"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"unicode"
	"unicode/utf8"

	"github.com/openconfig/goyang/pkg/yang"
)

// Base is how a value is encoded.
type Base uint8

// The bases that the models use.
const (
	String Base = iota
	Bool
	Uint
	Uint64
	Enum
	Identity
)

// A Type is a leaf's type. Values are held as text, in canonical form.
type Type struct {
	Name     string
	Base     Base
	Min, Max uint64            // of a number, or of a string's length
	Choices  map[string]string // the names of an enum; those of identities, with their modules

	spans    yang.YangRange   // the parts of Min to Max, if there are gaps
	patterns []*regexp.Regexp // a string must match them all
}

// maxString bounds a string whose type does not.
const maxString = 1 << 16

// A patternCache lets the many leaves of one typedef share its compiled pattern.
type patternCache map[string]*regexp.Regexp

// compile anchors a pattern at both ends, as YANG does.
func (c patternCache) compile(pattern string) *regexp.Regexp {
	if c[pattern] == nil {
		c[pattern] = regexp.MustCompile("^(?:" + pattern + ")$")
	}
	return c[pattern]
}

func typeOf(e *yang.Entry, patterns patternCache) (*Type, error) {
	y := e.Type
	t := &Type{Name: y.Name, Max: maxString, Choices: map[string]string{}}
	limits := y.Range
	switch y.Kind {
	case yang.Yleafref:
		target := e.Find(y.Path)
		if target == nil {
			return nil, fmt.Errorf("no leaf at %s", y.Path)
		}
		return typeOf(target, patterns)
	case yang.Ybool:
		t.Base = Bool
	case yang.Yuint8, yang.Yuint16, yang.Yuint32:
		t.Base = Uint
	case yang.Yuint64:
		t.Base = Uint64
	case yang.Yenum:
		t.Base = Enum
		for _, name := range y.Enum.Names() {
			t.Choices[name] = ""
		}
	case yang.Yidentityref:
		t.Base = Identity
		for _, id := range y.IdentityBase.Values {
			t.Choices[id.Name] = yang.RootNode(id).Name
		}
	case yang.Ystring:
		limits = y.Length
		for _, pattern := range y.Pattern {
			t.patterns = append(t.patterns, patterns.compile(pattern))
		}
	default:
		return nil, fmt.Errorf("the type %s is not supported", y.Kind)
	}
	if len(limits) > 0 {
		t.Min, t.Max = limits[0].Min.Value, limits[len(limits)-1].Max.Value
	}
	if len(limits) > 1 {
		t.spans = limits
	}
	return t, nil
}

// allows reports whether a number, or a string's length, is within the type's limits.
func (t *Type) allows(n uint64) bool {
	if t.spans == nil {
		return t.Min <= n && n <= t.Max
	}
	return slices.ContainsFunc(t.spans, func(r yang.YRange) bool { return r.Min.Value <= n && n <= r.Max.Value })
}

// limits returns the type's limits in words.
func (t *Type) limits() string {
	if t.spans == nil {
		return fmt.Sprintf("%d to %d", t.Min, t.Max)
	}
	var parts []string
	for _, r := range t.spans {
		parts = append(parts, fmt.Sprintf("%d to %d", r.Min.Value, r.Max.Value))
	}
	return strings.Join(parts, " or ")
}

// Names returns the choices of an enum or an identity, sorted.
func (t *Type) Names() []string { return slices.Sorted(maps.Keys(t.Choices)) }

// Parse checks a value and returns its canonical form.
func (t *Type) Parse(text string) (string, error) {
	value, err := t.parse(text)
	if err != nil && t.IsSecret() {
		return "", fmt.Errorf("the secret %w", err)
	}
	if err != nil {
		return "", fmt.Errorf("%q %w", brief(text), err)
	}
	return value, nil
}

func (t *Type) parse(text string) (string, error) {
	switch t.Base {
	case Bool:
		if lower := strings.ToLower(text); lower == "true" || lower == "false" {
			return lower, nil
		}
		return "", errors.New("is neither true nor false")
	case Uint, Uint64:
		n, err := strconv.ParseUint(strings.TrimSuffix(text, ".0"), 10, 64)
		if err != nil || !t.allows(n) {
			return "", fmt.Errorf("is not a whole number from %s", t.limits())
		}
		return strconv.FormatUint(n, 10), nil
	case Enum, Identity:
		if _, ok := t.Choices[unqualified(text)]; !ok {
			return "", fmt.Errorf("is not one of %s", strings.Join(t.Names(), ", "))
		}
		return unqualified(text), nil
	default:
		return t.parseString(text)
	}
}

func (t *Type) parseString(text string) (string, error) {
	text, ok := t.canonical(text)
	mismatches := func(pattern *regexp.Regexp) bool { return !pattern.MatchString(text) }
	switch {
	case !ok:
		return "", fmt.Errorf("is not a valid %s", t.Name)
	case Printable(text) != text:
		return "", errors.New("holds a control character or is not UTF-8")
	case !t.allows(uint64(utf8.RuneCountInString(text))):
		return "", fmt.Errorf("is not %s characters long", t.limits())
	case slices.ContainsFunc(t.patterns, mismatches):
		return "", fmt.Errorf("is not a valid %s", t.Name)
	}
	return text, nil
}

// canonical returns the one spelling of an address, so that equal keys are equal as text.
// It fails for text that is no address, which the models' loose patterns may let through.
func (t *Type) canonical(text string) (string, bool) {
	switch t.Name {
	case "ip-address", "ipv4-address", "ipv6-address", "dotted-quad":
		a, err := netip.ParseAddr(text)
		return a.String(), err == nil && t.admits(a)
	case "ip-prefix", "ipv4-prefix", "ipv6-prefix":
		p, err := netip.ParsePrefix(text)
		return p.Masked().String(), err == nil && t.admits(p.Addr())
	case "mac-address":
		return strings.ToLower(text), true
	}
	return text, true
}

// admits reports whether an address is of the type's family, and has no zone.
func (t *Type) admits(a netip.Addr) bool {
	return a.Zone() == "" && !a.Is4In6() && (strings.HasPrefix(t.Name, "ip-") || a.Is6() == strings.HasPrefix(t.Name, "ipv6"))
}

// Printable replaces what a YANG string may not hold (RFC 7950 §9.4). The kernel
// allows any octets in a name, and gRPC would refuse to send them.
func Printable(text string) string {
	return strings.Map(func(r rune) rune {
		if unicode.IsControl(r) && r != '\t' && r != '\n' && r != '\r' {
			return utf8.RuneError
		}
		return r
	}, text)
}
