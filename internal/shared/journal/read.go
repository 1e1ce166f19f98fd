package journal

import (
	"bufio"
	"bytes"
	"errors"
	"fmt"
	"io/fs"
	"math"
	"os"
)

// Read yields the changes that some process left, in order. A removal has an empty value.
// With no files there are none.
func Read(name string, each func(key string, value []byte) error) error {
	return scan([]string{name + merged, name + closed, name + open}, func(_ int, key, value, _ []byte) error { return each(string(key), value) })
}

// scan yields the lines of some files, numbered from 1. A file may be missing.
func scan(files []string, each func(n int, key, value, line []byte) error) error {
	n := 0
	for _, name := range files {
		err := scanFile(name, func(line []byte) error {
			key, value, _ := bytes.Cut(line[:len(line)-1], []byte{'\t'})
			n++
			return each(n, key, value, line)
		})
		if err != nil && !errors.Is(err, fs.ErrNotExist) {
			return err
		}
	}
	return nil
}

func scanFile(name string, each func(line []byte) error) error {
	file, err := os.Open(name)
	if err != nil {
		return err
	}
	defer file.Close()
	lines := bufio.NewScanner(file)
	lines.Buffer(make([]byte, 1<<16), math.MaxInt32)
	lines.Split(wholeLines)
	hasHeader := lines.Scan()
	if hasHeader && lines.Text() != header {
		return fmt.Errorf("%s starts with %.40q, and this release reads %q", name, lines.Text(), header)
	}
	for lines.Scan() {
		if err := each(lines.Bytes()); err != nil {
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
