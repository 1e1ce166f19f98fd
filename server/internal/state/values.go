package state

import "net/netip"

// optional returns nil, an absent leaf, for a zero value.
func optional[T comparable](value T) *T { return either(value != *new(T), &value, nil) }

func either[T any](condition bool, yes, no T) T {
	if condition {
		return yes
	}
	return no
}

func addr(a netip.Addr) *string {
	if !a.IsValid() {
		return nil
	}
	return new(a.String())
}

func addrs(list []netip.Addr) (texts []string) {
	for _, a := range list {
		texts = append(texts, a.String())
	}
	return texts
}

// counter32 wraps round, as OpenConfig's narrow counters do.
func counter32(n uint64) *uint32 { return new(uint32(n)) }

func parseAddr(text string) netip.Addr {
	a, _ := netip.ParseAddr(text) // the zero address matches no row
	return a
}
