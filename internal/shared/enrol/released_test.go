package enrol

import (
	"reflect"
	"testing"

	"github.com/coppice-net/coppice/internal/released"
)

// A program that was built with a released package listener speaks this to today's daemon.
func TestReleasedMessages(t *testing.T) {
	today := released.List{}
	today.Add("socket", "address "+Address)
	today.AddType("request", reflect.TypeFor[Request]())
	today.AddType("reply", reflect.TypeFor[Reply]())
	released.Check(t, "json-listener.txt", today)
}
