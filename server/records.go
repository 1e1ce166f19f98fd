package server

import (
	"io"

	"github.com/coppice-net/coppice/server/internal/accounting"
)

// WriteRecords writes the finished accounting records in a state directory as CSV, the
// oldest first. It skips and counts damaged lines, which a power cut may leave. The records
// are those of a VRF, or of the default network instance if that name is empty.
func WriteRecords(w io.Writer, stateDir, vrf string) (damaged int, err error) {
	return accounting.WriteCSV(w, stateDir, vrf)
}
