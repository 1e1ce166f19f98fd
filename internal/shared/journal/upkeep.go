package journal

// Noticing that the files were deleted or damaged, and clearing the way for new ones. All of
// it uses the disk with the lock released, so that the writer never waits.

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"time"
)

const (
	upkeepPeriod = time.Second
	// checkSize is how many octets of each file one check reads.
	checkSize = 4 << 20
)

// Run checks and compacts the files, and removes those that have failed, until ctx ends.
func (j *Journal) Run(ctx context.Context) {
	tick := time.Tick(upkeepPeriod)
	for {
		select {
		case <-ctx.Done():
			return
		case <-tick:
		}
		j.check()
		_ = j.Compact() // Report has been told
		j.clearFailure(time.Now())
	}
}

// Mend checks the files now. If they have failed, the writer may restart at once.
func (j *Journal) Mend() {
	j.check()
	j.mu.Lock()
	retry := j.retry
	j.mu.Unlock()
	j.clearFailure(retry)
}

func (j *Journal) check() {
	j.upkeep.Lock()
	defer j.upkeep.Unlock()
	j.mu.Lock()
	if j.phase != inForce {
		j.mu.Unlock()
		return
	}
	inMerged, inOpen := j.merged, j.file.content
	j.mu.Unlock()

	err := errors.Join(j.checker.merged.advance(j.name+merged, inMerged), j.checker.open.advance(j.name+open, inOpen))
	if err == nil {
		err = j.checkEnds(inMerged)
	}
	j.mu.Lock()
	defer j.mu.Unlock()
	j.failOn(err)
}

// checkEnds notices what was added to the files, and a copy in the place of the open one.
func (j *Journal) checkEnds(inMerged content) error {
	mergedInfo, mergedErr := os.Stat(j.name + merged)
	openInfo, openErr := os.Stat(j.name + open)
	ours, err := j.file.file.Stat()
	err = errors.Join(mergedErr, openErr, err)
	j.mu.Lock()
	written := j.file.content.size // read last, since the file grows meanwhile
	j.mu.Unlock()
	switch {
	case err != nil:
		return err
	case mergedInfo.Size() != inMerged.size:
		return errChanged(j.name + merged)
	case openInfo.Size() > written || !os.SameFile(openInfo, ours):
		return errChanged(j.name + open)
	}
	return nil
}

func errChanged(name string) error { return fmt.Errorf("%s no longer holds what was written", name) }

// A checker knows how far the checks have come in each file.
type checker struct{ merged, open pass }

// A pass compares a file with what it held when the pass began, a part at a time.
type pass struct{ want, read content }

// advance reads the next part. It takes what the file should start with now.
func (p *pass) advance(name string, present content) error {
	if p.read == p.want {
		*p = pass{want: present}
	}
	file, err := os.Open(name)
	if err != nil {
		return err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return err
	}
	part := min(checkSize, p.want.size-p.read.size)
	n, err := io.Copy(&p.read, io.NewSectionReader(file, p.read.size, part))
	if err != nil {
		return err
	}
	differs := p.read.size == p.want.size && p.read != p.want
	if differs || n < part || info.Size() < present.size {
		return errChanged(name)
	}
	return nil
}

// clearFailure lets the writer restart, if the journal has failed and its rest is over.
func (j *Journal) clearFailure(now time.Time) {
	j.upkeep.Lock()
	defer j.upkeep.Unlock()
	j.mu.Lock()
	hasFailed, rested := j.phase == failed, !now.Before(j.retry)
	j.mu.Unlock()
	if !hasFailed {
		return
	}
	err := errors.Join(j.removeFailed(), restoreDirectory(j.name))

	j.mu.Lock()
	defer j.mu.Unlock()
	if err != nil {
		j.Report(err)
	} else if rested {
		j.phase = removed
	}
}

// removeFailed needs no lock, since the writer leaves the file of a failed journal alone.
func (j *Journal) removeFailed() error {
	if j.file != nil {
		_ = j.file.Close() // nothing in it matters now
		j.file = nil
	}
	j.checker = checker{}
	return Remove(j.name)
}
