// Package access decides who may manage the daemon, and in which role.
//
// A client proves who it is with a certificate or a password. This package issues the
// certificates, keeps the users and their bcrypt hashes in users.json, and checks passwords
// at a limited rate.
package access

import (
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"regexp"

	"github.com/google/renameio/v2"
	"golang.org/x/crypto/bcrypt"
	"golang.org/x/sys/unix"

	"github.com/coppice-net/coppice/internal/shared/journal"
)

// A Role is what someone may do.
type Role uint8

// The roles.
const (
	ReadOnly Role = iota
	ReadWrite
)

var roleNames = [...]string{"read-only", "read-write"}

func (r Role) String() string {
	if r.check() != nil {
		return fmt.Sprintf("Role(%d)", uint8(r))
	}
	return roleNames[r]
}

func (r Role) check() error {
	if int(r) >= len(roleNames) {
		return fmt.Errorf("there is no role %d", uint8(r))
	}
	return nil
}

// MarshalText returns the name.
func (r Role) MarshalText() ([]byte, error) { return []byte(r.String()), nil }

// UnmarshalText reads the name.
func (r *Role) UnmarshalText(text []byte) error {
	for role, name := range roleNames {
		if name == string(text) {
			*r = Role(role)
			return nil
		}
	}
	return fmt.Errorf("the role %q is neither %v nor %v", text, ReadOnly, ReadWrite)
}

const (
	usersName    = "users.json"
	usersVersion = 1
)

// Users maps a name to its user.
type Users map[string]User

// A User has a password, of which only the hash is kept.
type User struct {
	Role Role   `json:"role"`
	Hash string `json:"bcrypt"`
}

type usersForm struct {
	Version int   `json:"version"`
	Users   Users `json:"users"`
}

var validName = regexp.MustCompile(`^[A-Za-z0-9][A-Za-z0-9_.@-]{0,63}$`)

func checkName(name string) error {
	if !validName.MatchString(name) {
		return fmt.Errorf("%q is not a name of up to 64 letters, digits and _.@-", name)
	}
	return nil
}

// Add adds a user, or replaces one.
func (u Users) Add(name, password string, role Role) error {
	if err := errors.Join(checkName(name), role.check()); err != nil {
		return err
	}
	// gRPC's metadata holds only printable ASCII, and bcrypt reads only 72 octets.
	if !regexp.MustCompile(`^[!-~][ -~]{6,70}[!-~]$`).MatchString(password) {
		return errors.New("a password is 8 to 72 printable ASCII characters, with no space at either end")
	}
	hash, err := bcrypt.GenerateFromPassword([]byte(password), bcrypt.DefaultCost)
	u[name] = User{Role: role, Hash: string(hash)}
	return err
}

// LoadUsers returns the users of a state directory, which may be none.
func LoadUsers(dir string) (Users, error) {
	form := usersForm{Users: Users{}}
	name := filepath.Join(dir, usersName)
	text, err := os.ReadFile(name)
	if errors.Is(err, fs.ErrNotExist) {
		return form.Users, nil
	} else if err != nil {
		return nil, err
	}
	err = journal.Decode(text, usersVersion, &form)
	if err == nil && form.Users == nil {
		err = errors.New("it has no list of users")
	}
	if err != nil {
		return nil, fmt.Errorf("%s is left as it is; mend it or move it away: %w", name, err)
	}
	return form.Users, nil
}

// EditUsers changes the users of a state directory, wholly or not at all. A daemon that
// runs there sees that at its next call.
func EditUsers(dir string, edit func(Users) error) error {
	if err := os.MkdirAll(dir, 0o750); err != nil {
		return err
	}
	lock, err := os.Open(dir)
	if err != nil {
		return err
	}
	defer lock.Close()
	if err := unix.Flock(int(lock.Fd()), unix.LOCK_EX); err != nil {
		return err
	}
	users, err := LoadUsers(dir)
	if err == nil {
		err = edit(users)
	}
	if err != nil {
		return err
	}
	text, err := json.MarshalIndent(usersForm{usersVersion, users}, "", " ")
	if err != nil {
		return err
	}
	return renameio.WriteFile(filepath.Join(dir, usersName), append(text, '\n'), 0o600, renameio.WithTempDir(dir))
}
