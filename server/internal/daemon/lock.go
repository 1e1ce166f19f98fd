package daemon

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"

	"golang.org/x/sys/unix"
)

// A dirLock keeps a second daemon out of a directory.
type dirLock struct {
	name string
	file *os.File // nil until the file could be made
}

// lock takes a directory. A disk that is full or read-only does not make it fail: no other
// daemon holds a file that does not exist, and [dirLock.renew] makes it later.
func lock(dir, name string) (*dirLock, error) {
	l := &dirLock{name: filepath.Join(dir, name)}
	err := l.renew()
	if errors.Is(err, unix.ENOSPC) || errors.Is(err, unix.EDQUOT) || errors.Is(err, unix.EROFS) {
		return l, nil
	}
	return l, err
}

// renew makes and locks the file, and its directory, unless the locked file is still in place.
func (l *dirLock) renew() error {
	if l.isInPlace() {
		return nil
	}
	dir := filepath.Dir(l.name)
	if err := os.MkdirAll(dir, 0o750); err != nil {
		return err
	}
	file, err := os.OpenFile(l.name, os.O_CREATE|os.O_RDWR, 0o600)
	if errors.Is(err, unix.EROFS) {
		file, err = os.OpenFile(l.name, os.O_CREATE|os.O_RDONLY, 0o600)
	}
	if err != nil {
		return err
	}
	if err := unix.Flock(int(file.Fd()), unix.LOCK_EX|unix.LOCK_NB); err != nil {
		return errors.Join(fmt.Errorf("another daemon is using %s: %w", dir, err), file.Close())
	}
	l.release()
	l.file = file
	return nil
}

func (l *dirLock) isInPlace() bool {
	if l.file == nil {
		return false
	}
	held, err := l.file.Stat()
	if err != nil {
		return false
	}
	named, err := os.Stat(l.name)
	return err == nil && os.SameFile(held, named)
}

func (l *dirLock) release() {
	if l.file != nil {
		_ = l.file.Close() // nothing was written to it
	}
}
