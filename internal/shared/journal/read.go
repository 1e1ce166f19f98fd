package journal

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
	"regexp"
)

// ErrDamaged says that some lines were skipped. All the others have been read.
var ErrDamaged = errors.New("some lines are damaged")

// anyHeader matches the header of any release.
var anyHeader = regexp.MustCompile(`^coppice-journal \d+\n$`)

// Read yields the changes that some process left, in order. A removal has an empty value.
// With no files there are none.
func Read(name string, each func(key string, value []byte) error) error {
	return scan([]string{name + merged, name + closed, name + open}, func(_ int, key, value, _ []byte) error { return each(string(key), value) })
}

// scan yields the lines of some files, numbered from 1. A file may be missing.
func scan(files []string, each func(n int, key, value, line []byte) error) (damage error) {
	n := 0
	for _, name := range files {
		err := scanFile(name, func(line []byte) error {
			key, value, whole := bytes.Cut(line[:len(line)-1], []byte{'\t'})
			if !whole {
				damage = fmt.Errorf("%s: %w", name, ErrDamaged)
				return nil
			}
			n++
			return each(n, key, value, line)
		})
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return damage
}

// scanFile takes a first line that is no header for a damaged one, and yields it too.
func scanFile(name string, each func(line []byte) error) error {
	file, err := os.Open(name)
	if err != nil {
		return err
	}
	defer file.Close()
	lines := bufio.NewScanner(file)
	lines.Buffer(make([]byte, 1<<16), math.MaxInt32)
	lines.Split(wholeLines)
	for first := true; lines.Scan(); first = false {
		switch {
		case !first || !anyHeader.Match(lines.Bytes()):
			err = each(lines.Bytes())
		case lines.Text() != header:
			err = fmt.Errorf("%s starts with %.40q, and this release reads %q", name, lines.Text(), header)
		}
		if err != nil {
			return err
		}
	}
	return lines.Err()
}

// wholeLines keeps each line's break, and drops a last line that a crash cut short.
func wholeLines(text []byte, _ bool) (advance int, line []byte, err error) {
	end := bytes.IndexByte(text, '\n') + 1
	if end == 0 {
		return 0, nil, nil
	}
	return end, text[:end], nil
}
