package journal

import (
	"errors"
	"hash/crc32"
	"os"
	"path/filepath"
)

// content sums up what a file holds.
type content struct {
	size int64
	crc  uint32
}

func (c *content) Write(b []byte) (int, error) {
	c.size += int64(len(b))
	c.crc = crc32.Update(c.crc, crc32.IEEETable, b)
	return len(b), nil
}

// An output is a file that knows what it should hold.
type output struct {
	file    *os.File
	content content
}

// create returns an empty file with its header. It appends, so that a file which someone
// has cut short stays too short.
func create(name string) (*output, error) {
	file, err := os.OpenFile(name, os.O_CREATE|os.O_TRUNC|os.O_WRONLY|os.O_APPEND, 0o600)
	if err != nil {
		return nil, err
	}
	o := &output{file: file}
	if _, err := o.Write([]byte(header)); err != nil {
		return nil, errors.Join(err, o.Close())
	}
	return o, nil
}

func (o *output) Write(b []byte) (int, error) {
	n, err := o.file.Write(b)
	_, _ = o.content.Write(b[:n]) // it cannot fail
	return n, err
}

func (o *output) Close() error { return o.file.Close() }

// restoreDirectory makes a file's directory again, if someone has deleted it.
func restoreDirectory(name string) error { return os.MkdirAll(filepath.Dir(name), 0o750) }
