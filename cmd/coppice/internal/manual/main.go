// Manual writes a man page for each command into a directory.
package main

import (
	"log"
	"os"

	"github.com/spf13/cobra/doc"

	"github.com/coppice-net/coppice/cmd/coppice/internal/cli"
)

func main() {
	if len(os.Args) != 2 {
		log.Fatal("usage: manual DIRECTORY")
	}
	root := cli.Command()
	root.DisableAutoGenTag = true
	if err := doc.GenManTree(root, &doc.GenManHeader{Section: "8", Source: "Coppice", Manual: "Coppice manual"}, os.Args[1]); err != nil {
		log.Fatal(err)
	}
}
