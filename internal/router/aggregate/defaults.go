package aggregate

import (
	"crypto/sha256"
	"encoding/binary"
	"os"
	"path/filepath"

	"github.com/coppice-net/coppice/protocols/lag"
)

// defaultAddress returns one that is the aggregate's own, and the same at every start.
func defaultAddress(stateDir, name string) lag.MAC {
	machine, _ := os.ReadFile("/etc/machine-id")
	if len(machine) == 0 {
		host, _ := os.Hostname()
		machine = []byte(host)
	}
	dir, _ := filepath.Abs(stateDir)
	sum := sha256.Sum256(append(machine, "\x00"+dir+"\x00"+name...))
	const group, local = 1, 2
	sum[0] = sum[0]&^group | local
	return lag.MAC(sum[:])
}

// defaultKey leaves the top two bits clear, since a portal puts a system's number there.
func defaultKey(name string) uint16 {
	sum := sha256.Sum256([]byte(name))
	return max(1, binary.BigEndian.Uint16(sum[:])>>2)
}

// withDefaults chooses what the settings leave open.
func (c Config) withDefaults(stateDir string) Config {
	whole := Config{}
	for name, a := range c {
		if a.LACP.System.MAC == (lag.MAC{}) {
			a.LACP.System.MAC = defaultAddress(stateDir, name)
		}
		if a.LACP.Key == 0 {
			a.LACP.Key = defaultKey(name)
		}
		whole[name] = a
	}
	return whole
}
