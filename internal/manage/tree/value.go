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

	pattern *regexp.Regexp
}

// maxString bounds a string whose type does not.
const maxString = 1 << 16

func typeOf(e *yang.Entry) (*Type, error) {
	y := e.Type
	t := &Type{Name: y.Name, Max: maxString, Choices: map[string]string{}}
	limits := y.Range
	switch y.Kind {
	case yang.Yleafref:
		target := e.Find(y.Path)
		if target == nil {
			return nil, fmt.Errorf("no leaf at %s", y.Path)
		}
		return typeOf(target)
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
		if len(y.Pattern) > 0 {
			t.pattern = regexp.MustCompile("^(?:" + y.Pattern[0] + ")$")
		}
	default:
		return nil, fmt.Errorf("the type %s is not supported", y.Kind)
	}
	if len(limits) > 0 {
		t.Min, t.Max = limits[0].Min.Value, limits[len(limits)-1].Max.Value
	}
	return t, nil
}

// Names returns the choices of an enum or an identity, sorted.
func (t *Type) Names() []string { return slices.Sorted(maps.Keys(t.Choices)) }

// Parse checks a value and returns its canonical form.
func (t *Type) Parse(text string) (string, error) {
	value, err := t.parse(text)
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
		if err != nil || n < t.Min || n > t.Max {
			return "", fmt.Errorf("is not a whole number from %d to %d", t.Min, t.Max)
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
	switch t.Name {
	case "ip-address", "ipv4-address", "ipv6-address", "dotted-quad":
		if a, err := netip.ParseAddr(text); err == nil && t.admits(a) {
			return a.String(), nil
		}
		return "", fmt.Errorf("is not a valid %s", t.Name)
	case "ip-prefix", "ipv4-prefix", "ipv6-prefix":
		if p, err := netip.ParsePrefix(text); err == nil && t.admits(p.Addr()) {
			return p.Masked().String(), nil
		}
		return "", fmt.Errorf("is not a valid %s", t.Name)
	}
	if t.Name == "mac-address" {
		text = strings.ToLower(text)
	}
	switch length := uint64(utf8.RuneCountInString(text)); {
	case Printable(text) != text:
		return "", errors.New("holds a control character or is not UTF-8")
	case length < t.Min || length > t.Max:
		return "", fmt.Errorf("is not %d to %d characters long", t.Min, t.Max)
	case t.pattern != nil && !t.pattern.MatchString(text):
		return "", fmt.Errorf("is not a valid %s", t.Name)
	}
	return text, nil
}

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
