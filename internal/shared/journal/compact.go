package journal

import (
	"bufio"
	"errors"
	"hash/maphash"
	"io"
	"os"
)

// minGarbage is the octets that are worth a compaction.
const minGarbage = 256 << 10

// Compact drops the lines that later ones have replaced, if they are half of the files.
// It uses the disk only with the lock released, so that the writer never waits for it.
func (j *Journal) Compact() error {
	j.upkeep.Lock()
	defer j.upkeep.Unlock()
	j.mu.Lock()
	due := j.phase == inForce && j.garbage >= max(minGarbage, j.size/2)
	inMerged := j.merged
	j.mu.Unlock()
	if !due {
		return nil
	}
	inClosed, err := j.rotate()
	if err == nil {
		inMerged, err = merge(j.name, inMerged, inClosed)
	}
	j.checker = checker{}

	j.mu.Lock()
	defer j.mu.Unlock()
	j.merged = inMerged
	j.size += int(inMerged.size)
	j.failOn(err)
	return err
}

// rotate makes NAME.new into NAME.old, and returns what that holds. The writer goes on in
// that file until the next is ready.
func (j *Journal) rotate() (content, error) {
	if err := os.Rename(j.name+open, j.name+closed); err != nil {
		return content{}, err
	}
	next, err := create(j.name + open)
	if err != nil {
		return content{}, err
	}
	j.mu.Lock()
	old := j.file
	j.file = next
	j.size = 0
	j.garbage = 0
	j.mu.Unlock()
	return old.content, old.Close()
}

// merge puts NAME.old into NAME, and returns what that holds. It checks both files after it
// has read them, since no later check could find damage that it had copied.
func merge(name string, inMerged, inClosed content) (content, error) {
	file, err := create(name + draft)
	if err != nil {
		return content{}, err
	}
	out := bufio.NewWriter(file)
	err = latest([]string{name + merged, name + closed}, func(line []byte) error {
		_, err := out.Write(line)
		return err
	})
	err = errors.Join(err, out.Flush(), file.Close(), checkWhole(name+merged, inMerged), checkWhole(name+closed, inClosed))
	if err != nil {
		return content{}, err
	}
	return file.content, errors.Join(os.Rename(name+draft, name+merged), os.Remove(name+closed))
}

func checkWhole(name string, want content) error {
	file, err := os.Open(name)
	if err != nil {
		return err
	}
	defer file.Close()
	var got content
	_, err = io.Copy(&got, file)
	if err == nil && got != want {
		return errChanged(name)
	}
	return err
}

// latest yields the last line of each key. It reads twice, so as to hold only a
// digest of each key.
func latest(files []string, each func(line []byte) error) error {
	seeds := [2]maphash.Seed{maphash.MakeSeed(), maphash.MakeSeed()}
	last := map[[2]uint64]int{} // the number of each key's last line
	digest := func(key []byte) [2]uint64 {
		return [2]uint64{maphash.Bytes(seeds[0], key), maphash.Bytes(seeds[1], key)}
	}
	err := scan(files, func(n int, key, value, _ []byte) error {
		if len(value) == 0 {
			delete(last, digest(key))
		} else {
			last[digest(key)] = n
		}
		return nil
	})
	if err != nil {
		return err
	}
	return scan(files, func(n int, key, _, line []byte) error {
		if last[digest(key)] != n {
			return nil
		}
		return each(line)
	})
}
