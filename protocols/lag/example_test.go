package lag_test

import (
	"fmt"

	"github.com/coppice-net/coppice/protocols/lag"
)

// Which conversations prefer link 2?
func ExampleLists() {
	lists := lag.Lists{
		{First: 1, Last: 99, Order: []uint16{1, 2}},
		{First: 100, Last: 199, Order: []uint16{2, 1}},
		{First: 300, Last: 300, Order: []uint16{2}},
	}
	var mask lag.Mask
	for id, order := range lists.Orders {
		if len(order) > 0 && order[0] == 2 {
			mask.Add(id)
		}
	}
	fmt.Println(mask.String())
	// Output: 100-199,300
}
