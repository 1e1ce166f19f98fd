package access

import (
	"sync"
	"time"
)

// maxAge is how long a subscription may outlast its user.
const maxAge = time.Second

// A UserFile shares the reading of a state directory's users among all calls. It is safe
// for concurrent use. The users that it returns must not be changed.
type UserFile struct {
	dir string

	mu     sync.Mutex
	readAt time.Time
	users  Users
	err    error
}

// NewUserFile returns a UserFile that has read nothing yet.
func NewUserFile(stateDir string) *UserFile { return &UserFile{dir: stateDir} }

// Load reads the file now, so that a login sees every change made before it.
func (f *UserFile) Load() (Users, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	f.read()
	return f.users, f.err
}

// Recent returns the result of the last read, unless that is over a second old. So the
// file is read once a second, however many subscriptions check their logins.
func (f *UserFile) Recent() (Users, error) {
	f.mu.Lock()
	defer f.mu.Unlock()
	if time.Since(f.readAt) > maxAge {
		f.read()
	}
	return f.users, f.err
}

func (f *UserFile) read() {
	f.readAt = time.Now()
	f.users, f.err = LoadUsers(f.dir)
}
