package server

import "github.com/coppice-net/coppice/server/internal/config"

// Check returns the first mistake in a configuration, which is in JSON or YAML. It
// needs no privileges, and does not look at this machine's interfaces.
func Check(text []byte) error {
	_, err := config.Parse(text)
	return err
}

// CheckFile is [Check] for a file. Its error names the file and the line.
func CheckFile(name string) error {
	_, err := config.ReadFile(name)
	return err
}
