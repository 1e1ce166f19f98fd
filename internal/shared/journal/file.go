package journal

import (
	"bytes"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
)

// A File is for a table so small that it is written whole at each change. Its form
// is a JSON object, with a member "version".
type File[Form any] struct {
	Name string
}

// Load returns nil if there is no file. It refuses one of another version.
func (f *File[Form]) Load(version int) (form *Form, err error) {
	text, err := os.ReadFile(f.Name)
	if errors.Is(err, fs.ErrNotExist) {
		return form, nil
	}
	form = new(Form)
	if err == nil {
		err = Decode(text, version, form)
	}
	if err != nil {
		return nil, fmt.Errorf("%s: %w", f.Name, err)
	}
	return form, nil
}

// Decode reads a stored JSON object. It looks at the version first, since the
// rest of another one may not fit the form.
func Decode[Form any](text []byte, version int, form *Form) error {
	var head struct {
		Version int `json:"version"`
	}
	if err := json.Unmarshal(text, &head); err != nil {
		return err
	}
	if head.Version != version {
		return fmt.Errorf("its format is version %d, and this release reads version %d", head.Version, version)
	}
	return json.Unmarshal(text, form)
}

// Save replaces the file in one step, unless it says the same already. It reads the file to
// learn that, so calling it again mends one that was deleted, damaged or never written.
func (f *File[Form]) Save(form *Form) error {
	text, err := json.Marshal(form)
	if err != nil || f.holds(text) {
		return err
	}
	if err := restoreDirectory(f.Name); err != nil {
		return err
	}
	err = os.WriteFile(f.Name+open, text, 0o600)
	if err == nil {
		err = os.Rename(f.Name+open, f.Name)
	}
	if err != nil {
		return errors.Join(err, os.RemoveAll(f.Name+open))
	}
	return nil
}

func (f *File[Form]) holds(text []byte) bool {
	info, err := os.Stat(f.Name)
	if err != nil || info.Size() != int64(len(text)) {
		return false
	}
	stored, err := os.ReadFile(f.Name)
	return err == nil && bytes.Equal(stored, text)
}

// Remove does not mind if there is no file.
func (f *File[Form]) Remove() error {
	return os.RemoveAll(f.Name)
}
