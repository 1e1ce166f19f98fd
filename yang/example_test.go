package yang_test

import (
	"fmt"
	"io/fs"
	"log"
	"strings"

	"github.com/coppice-net/coppice/yang"
)

// This reads one module. To hand them all to a tool such as yanglint or gnmic, copy
// them to a directory with [os.CopyFS].
func Example() {
	text, err := fs.ReadFile(yang.Modules, "coppice-pim.yang")
	if err != nil {
		log.Fatal(err)
	}
	first, _, _ := strings.Cut(string(text), "\n")
	fmt.Println(first)
	// Output: module coppice-pim {
}
