// Package gen holds the models as Go types.
package gen

//go:generate ./generate
