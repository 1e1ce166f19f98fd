// Package yang holds the source of the YANG models that Coppice serves over gNMI, for
// programs that validate, browse or generate code from them. Package gen has them as Go types.
package yang

//go:generate go run ../tools/paths ../docs/paths.md

import "embed"

// Modules holds every module: Coppice's own at the top, and in the folder
// openconfig its subsets of the published ones.
//
//go:embed *.yang openconfig/*.yang
var Modules embed.FS
