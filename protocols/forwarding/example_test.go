package forwarding_test

import (
	"fmt"

	"github.com/coppice-net/coppice/protocols/forwarding"
)

// A switchover gives an entry a second path. The dataplane then accepts the stream on
// both interfaces, and forwards each packet once.
func ExampleEntry() {
	before := forwarding.Entry{Incoming: "old", Outgoing: []string{"lan"}}
	during := before
	during.Second = forwarding.SecondPath{Interface: "new", Accept: true, Merge: true}
	fmt.Println("needs installing:", !during.Equal(&before))
	// Output: needs installing: true
}
