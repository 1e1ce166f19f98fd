package server

import "github.com/coppice-net/coppice/server/internal/config"

// Check returns the first mistake in a configuration, which is in JSON or YAML. It
// needs no privileges, and does not look at this machine's interfaces. An empty text is
// a mistake. One with only comments is valid, and leaves a daemon's configuration as it is.
func Check(text []byte) error {
	_, err := config.Parse(text)
	return err
}

// CheckFile is [Check] for a file. Its error names the file and the line.
func CheckFile(name string) error {
	_, err := config.ReadFile(name)
	return err
}

// InspectFile is [CheckFile], and also returns what is valid and yet likely to be a mistake,
// such as a proxy with no boundary. Each warning names the file and the line.
func InspectFile(name string) (warnings []error, err error) {
	file, err := config.ReadFile(name)
	if err != nil {
		return nil, err
	}
	return file.Warnings(), nil
}
