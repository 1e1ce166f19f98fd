package gen

import (
	_ "embed" // for ySchema
	"sync"

	"github.com/openconfig/goyang/pkg/yang"
)

// ySchema is the zipped schema, under the name that ygot's code uses.
//
//go:embed schema.json.gz
var ySchema []byte

// lazySchema returns the schema of each struct, by the struct's name. It unzips them at the
// first call, so that programs which never validate or unmarshal do not pay for that.
var lazySchema = sync.OnceValue(func() map[string]*yang.Entry {
	schema, err := UnzipSchema()
	if err != nil {
		panic("the built-in schema is broken: " + err.Error())
	}
	return schema
})
