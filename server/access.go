package server

import (
	"fmt"
	"maps"
	"slices"
	"time"

	"github.com/coppice-net/coppice/internal/manage/access"
)

// A Role is what a gNMI client may do.
type Role uint8

// The roles.
const (
	// ReadOnly allows every call but Set.
	ReadOnly = Role(access.ReadOnly)
	// ReadWrite allows every call.
	ReadWrite = Role(access.ReadWrite)
)

// String returns "read-only" or "read-write".
func (r Role) String() string { return access.Role(r).String() }

// A User logs in over TCP with a password.
type User struct {
	// Name has up to 64 letters, digits and the characters _.@-.
	Name string
	Role Role
}

// Users returns the users in a state directory, sorted by name.
func Users(stateDir string) ([]User, error) {
	stored, err := access.LoadUsers(stateDir)
	if err != nil {
		return nil, err
	}
	var users []User
	for _, name := range slices.Sorted(maps.Keys(stored)) {
		users = append(users, User{Name: name, Role: Role(stored[name].Role)})
	}
	return users, nil
}

// AddUser adds a user, or gives one a new role and password. A password is 8 to 72
// printable ASCII characters. A running daemon applies the change from its next call.
func AddUser(stateDir string, user User, password string) error {
	return access.EditUsers(stateDir, func(users access.Users) error {
		return users.Add(user.Name, password, access.Role(user.Role))
	})
}

// DeleteUser deletes a user. A running daemon also ends that user's subscriptions.
func DeleteUser(stateDir, name string) error {
	return access.EditUsers(stateDir, func(users access.Users) error {
		if _, exists := users[name]; !exists {
			return fmt.Errorf("there is no user %q", name)
		}
		delete(users, name)
		return nil
	})
}

// A CertificateRequest describes a certificate for [Certify] to make.
type CertificateRequest struct {
	// Name is the certificate's common name, and the stem of its files' names.
	Name string
	// Hosts are the names and addresses by which clients reach a daemon. With none,
	// the certificate is for a client.
	Hosts []string
	// Role is what a client's certificate allows.
	Role Role
	// Lifetime is how long the certificate is valid. It must be above zero.
	Lifetime time.Duration
	// Replace allows overwriting a certificate of the same name.
	Replace bool
}

// Certify writes NAME.pem and NAME.key in a directory. They are signed by ca.pem and ca.key
// there, which it makes if they are missing. It returns the files that it wrote.
func Certify(dir string, r CertificateRequest) (files []string, err error) {
	return access.Certify(dir, access.Request{Name: r.Name, Hosts: r.Hosts, Role: access.Role(r.Role), Lifetime: r.Lifetime, Replace: r.Replace})
}
