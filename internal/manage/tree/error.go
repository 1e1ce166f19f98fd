package tree

import (
	"cmp"
	"errors"
	"fmt"
)

// An Error is a fault at some place in a tree.
type Error struct {
	Path Path
	Line int // zero if unknown
	Err  error
}

func (e *Error) Error() string {
	if len(e.Path) == 0 {
		return e.Err.Error()
	}
	return e.Path.String() + ": " + e.Err.Error()
}

func (e *Error) Unwrap() error { return e.Err }

// LineOf returns the line of the node at a path, or else of the nearest above it.
func (n *Node) LineOf(path Path) (line int) {
	for _, step := range path {
		n = n.Find(step)
		if n == nil {
			break
		}
		line = cmp.Or(n.Line, line)
	}
	return line
}

// Locate puts the file and the line before an error.
func Locate(file string, err error) error {
	var fault *Error
	if errors.As(err, &fault) && fault.Line > 0 {
		return fmt.Errorf("%s:%d: %w", file, fault.Line, err)
	}
	return fmt.Errorf("%s: %w", file, err)
}
