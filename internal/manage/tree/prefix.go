package tree

import (
	"iter"
	"net/netip"
	"strings"
	"unicode"
)

// PrefixOf reads a prefix, or an address as the prefix that holds only it. For other text the result is not valid.
func PrefixOf(text string) netip.Prefix {
	if a, err := netip.ParseAddr(text); err == nil {
		return netip.PrefixFrom(a, a.BitLen())
	}
	p, _ := netip.ParsePrefix(text)
	return p
}

// Words splits a list that OpenConfig leaves as a string, at its commas and spaces.
func Words(list string) iter.Seq[string] {
	return strings.FieldsFuncSeq(list, func(r rune) bool { return r == ',' || unicode.IsSpace(r) })
}
