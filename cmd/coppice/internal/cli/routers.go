package cli

import (
	"cmp"
	"strings"

	"github.com/coppice-net/coppice/cmd/coppice/internal/trace"
	"github.com/coppice-net/coppice/internal/manage/client"
)

// dial makes a client for each router, which is an address with NAME= before it or not.
func dial(routers []string, access client.Options) (targets []trace.Target, closeAll func()) {
	for _, text := range routers {
		name, address, named := strings.Cut(text, "=")
		if !named {
			address = text
		}
		access.Address = address
		t := trace.Target{Name: cmp.Or(name, address)}
		t.Client, t.Err = client.New(access)
		targets = append(targets, t)
	}
	return targets, func() {
		for _, t := range targets {
			if t.Err == nil {
				_ = t.Client.Close()
			}
		}
	}
}
