package access_test

import (
	"maps"
	"net/netip"
	"path/filepath"
	"testing"

	"github.com/coppice-net/coppice/internal/manage/access"
	"github.com/coppice-net/coppice/internal/released"
	"github.com/coppice-net/coppice/internal/testkit"
)

func TestReleasedUsersOpenWholeAndLogIn(t *testing.T) {
	released.EachStored(t, "users.json", func(t *testing.T, file string) {
		users, err := access.LoadUsers(filepath.Dir(file))
		testkit.Must(t, err)
		for name, want := range map[string]access.Role{"read-only": access.ReadOnly, "read-write": access.ReadWrite} {
			role, err := access.NewChecker().Check(t.Context(), users, netip.IPv6Loopback(), name, released.Password)
			if err != nil || role != want {
				t.Errorf("%s logs in as %v, with the error %v", name, role, err)
			}
		}

		dir := t.TempDir()
		testkit.Must(t, access.EditUsers(dir, func(again access.Users) error {
			maps.Copy(again, users)
			return nil
		}))
		released.WantWholeFile(t, file, filepath.Join(dir, "users.json"))
	})
}
