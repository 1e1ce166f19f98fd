package qos_test

import (
	"fmt"

	"github.com/coppice-net/coppice/protocols/qos"
)

// On one link the stricter request wins. Across links the higher maximum does, so that
// one link's limit does not throttle the other.
func Example() {
	phone := qos.Request{Min: 2000, Max: 4000}
	television := qos.Request{Min: 3000, Max: 9000}

	sameLink := phone.With(television)
	fmt.Println(sameLink.Min, sameLink.Max)

	var twoLinks qos.Branches
	twoLinks.Add(phone)
	twoLinks.Add(television)
	fmt.Println(twoLinks.Request().Min, twoLinks.Request().Max)
	// Output:
	// 3000 4000
	// 3000 9000
}
