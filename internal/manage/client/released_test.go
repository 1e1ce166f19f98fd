package client

import (
	"reflect"
	"testing"

	"github.com/coppice-net/coppice/internal/released"
)

func TestReleasedJSONOfWatch(t *testing.T) {
	today := released.List{}
	today.AddType("coppice watch", reflect.TypeFor[event]())
	released.Check(t, "json-watch.txt", today)
}
