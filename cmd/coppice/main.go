// Coppice routes multicast on Linux, and is managed through gNMI.
package main

import (
	"os"

	"github.com/coppice-net/coppice/cmd/coppice/internal/cli"
)

func main() { os.Exit(cli.Run()) }
