// Package changes finds what an edit of a list of settings may affect.
package changes

import "slices"

// Between returns the elements that are in only one of two lists. If the lists hold their
// common elements in different orders it returns those too, since the order may decide.
func Between[T comparable](old, next []T) []T {
	keptInOld, removed := partition(old, next)
	keptInNext, added := partition(next, old)
	if !slices.Equal(keptInOld, keptInNext) {
		return slices.Concat(old, added)
	}
	return append(removed, added...)
}

func partition[T comparable](list, other []T) (common, alone []T) {
	inOther := make(map[T]bool, len(other))
	for _, element := range other {
		inOther[element] = true
	}
	for _, element := range list {
		if inOther[element] {
			common = append(common, element)
		} else {
			alone = append(alone, element)
		}
	}
	return common, alone
}
