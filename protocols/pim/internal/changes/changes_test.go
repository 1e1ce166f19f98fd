package changes

import (
	"slices"
	"testing"
)

func TestBetween(t *testing.T) {
	for _, c := range []struct{ old, next, want string }{
		{"abc", "abc", ""},
		{"abc", "axc", "bx"},
		{"abcd", "xacdy", "bxy"},
		{"abc", "bax", "abcx"}, // the order may decide
		{"", "a", "a"},
	} {
		got := Between([]byte(c.old), []byte(c.next))
		slices.Sort(got)
		if string(got) != c.want {
			t.Errorf("from %q to %q: got %q, want %q", c.old, c.next, got, c.want)
		}
	}
}
