// Package accounting records each period for which a last-hop router receives a channel.
//
// Finished records are appended to a log of JSON lines, which is rotated by size. Open
// records are rewritten to a file of their own, so that a crash loses only the time since
// the last checkpoint. A [Ledger] does the writing in the background, and keeps the totals.
package accounting

import (
	"bufio"
	"cmp"
	"encoding/csv"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"io/fs"
	"net/netip"
	"os"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"time"
)

const (
	version = 1
	// logName holds finished records, and its older parts add .1, .2 and so on.
	logName = "accounting.jsonl"
	// openName holds the unfinished ones, as of the last checkpoint.
	openName = "accounting-open.jsonl"
)

// A Key is a channel and a last-hop router. The source of (*,G) is the zero address.
type Key struct {
	VRF    string     `json:"vrf,omitzero"` // empty for the default instance
	Source netip.Addr `json:"source"`
	Group  netip.Addr `json:"group"`
	LHR    netip.Addr `json:"lhr"`
}

// Compare orders keys by VRF and group first.
func (k Key) Compare(l Key) int {
	return cmp.Or(cmp.Compare(k.VRF, l.VRF), k.Group.Compare(l.Group), k.Source.Compare(l.Source), k.LHR.Compare(l.LHR))
}

// A Record is one period for which one LHR received one channel.
type Record struct {
	Version int `json:"version"`
	Key

	Interface string    `json:"interface,omitzero"` // towards the LHR, unless that is this router
	Start     time.Time `json:"start"`
	End       time.Time `json:"end"`
	Octets    uint64    `json:"octets"`
	// Interrupted means that the period may have gone on after End, the last time known.
	Interrupted bool `json:"interrupted,omitzero"`
}

func part(dir string, n int) string {
	if n == 0 {
		return filepath.Join(dir, logName)
	}
	return filepath.Join(dir, fmt.Sprint(logName, ".", n))
}

// parts returns the numbers of the log's files, the oldest first.
func parts(dir string) (numbers []int, err error) {
	entries, err := os.ReadDir(dir)
	for _, entry := range entries {
		rest, ours := strings.CutPrefix(entry.Name(), logName)
		if n, _ := strconv.Atoi(strings.TrimPrefix(rest, ".")); ours && filepath.Base(part(dir, n)) == entry.Name() && n >= 0 {
			numbers = append(numbers, n)
		}
	}
	slices.SortFunc(numbers, func(a, b int) int { return b - a })
	return numbers, err
}

// Read calls each for the finished records in a state directory, the oldest first. It
// counts the damaged lines, which a power cut may leave.
func Read(dir string, each func(Record)) (damaged int, err error) {
	numbers, err := parts(dir)
	for _, n := range numbers {
		more, failure := readFile(part(dir, n), each)
		damaged += more
		err = errors.Join(err, failure)
	}
	return damaged, err
}

func readFile(name string, each func(Record)) (damaged int, err error) {
	file, err := os.Open(name)
	if errors.Is(err, fs.ErrNotExist) {
		return 0, nil
	} else if err != nil {
		return 0, err
	}
	defer file.Close()
	for lines := bufio.NewReader(file); err == nil; {
		var line []byte
		var r Record
		line, err = lines.ReadBytes('\n')
		switch {
		case len(line) <= 1:
		case json.Unmarshal(line, &r) != nil && r.Version <= version, r.Version < 1:
			damaged++
		case r.Version > version:
			return damaged, fmt.Errorf("%s has a record of version %d, and this release reads version %d", name, r.Version, version)
		default:
			each(r)
		}
	}
	if errors.Is(err, io.EOF) {
		err = nil
	}
	return damaged, err
}

// WriteCSV exports what [Read] finds of one network instance.
func WriteCSV(w io.Writer, dir, vrf string) (damaged int, err error) {
	out := csv.NewWriter(w) // which keeps its first error
	_ = out.Write([]string{"source", "group", "lhr", "interface", "start", "end", "seconds", "octets", "interrupted"})
	damaged, err = Read(dir, func(r Record) {
		if r.VRF != vrf {
			return
		}
		_ = out.Write([]string{
			r.Source.String(), r.Group.String(), r.LHR.String(), escapeFormula(r.Interface), r.Start.Format(time.RFC3339Nano), r.End.Format(time.RFC3339Nano),
			strconv.FormatFloat(max(0, r.End.Sub(r.Start).Seconds()), 'f', 3, 64), strconv.FormatUint(r.Octets, 10), strconv.FormatBool(r.Interrupted),
		})
	})
	out.Flush()
	return damaged, errors.Join(err, out.Error())
}

// escapeFormula keeps a spreadsheet from taking text for a formula, even one that splits
// lines at another character than the comma.
func escapeFormula(text string) string {
	var safe strings.Builder
	starts := true
	for _, r := range text {
		if starts && strings.ContainsRune("=+-@\t\r\n\"", r) {
			safe.WriteByte('\'')
		}
		safe.WriteRune(r)
		starts = strings.ContainsRune(";\t\r\n ", r)
	}
	return safe.String()
}
