// Package style has only tests. They read the source of the whole repository, and hold it
// to the rules of style that the linter cannot check.
package style
