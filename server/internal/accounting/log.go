package accounting

import (
	"encoding/json"
	"errors"
	"os"
	"path/filepath"
	"slices"

	"github.com/google/renameio/v2"
)

func encode(records []Record) (text []byte, err error) {
	for _, r := range records {
		r.Version = version
		line, err := json.Marshal(r)
		if err != nil {
			return nil, err
		}
		text = append(append(text, line...), '\n')
	}
	return text, nil
}

// appendLog writes all of some records, or none.
func appendLog(dir string, config Config, records []Record) error {
	text, err := encode(records)
	if err != nil {
		return err
	}
	if info, err := os.Stat(part(dir, 0)); err == nil && config.Files > 0 && info.Size() > 0 && info.Size()+int64(len(text)) > config.FileSize {
		if err := rotate(dir, config.Files); err != nil {
			return err
		}
	}
	file, err := os.OpenFile(part(dir, 0), os.O_CREATE|os.O_RDWR|os.O_APPEND, 0o600)
	if err != nil {
		return err
	}
	defer file.Close()
	info, err := file.Stat()
	if err != nil {
		return err
	}
	last := []byte{'\n'}
	_, _ = file.ReadAt(last, info.Size()-1)
	if last[0] != '\n' { // a line that a power cut has torn
		text = slices.Insert(text, 0, '\n')
	}
	_, err = file.Write(text)
	if err == nil {
		err = file.Sync()
	}
	if err == nil && info.Size() == 0 {
		err = syncDir(dir)
	}
	if err != nil {
		return errors.Join(err, file.Truncate(info.Size()))
	}
	return nil
}

// rotate renumbers the log's files, and removes the oldest so that a new one makes at most files.
func rotate(dir string, files int) error {
	numbers, err := parts(dir)
	for _, n := range numbers {
		if err == nil && n+1 >= files {
			err = os.Remove(part(dir, n))
		} else if err == nil {
			err = os.Rename(part(dir, n), part(dir, n+1))
		}
	}
	return err
}

func syncDir(name string) error {
	dir, err := os.Open(name)
	if err != nil {
		return err
	}
	return errors.Join(dir.Sync(), dir.Close())
}

func writeOpen(dir string, records []Record) error {
	name := filepath.Join(dir, openName)
	if len(records) == 0 {
		return os.RemoveAll(name)
	}
	text, err := encode(records)
	if err != nil {
		return err
	}
	return renameio.WriteFile(name, text, 0o600, renameio.WithTempDir(dir))
}
