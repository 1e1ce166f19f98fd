package accounting

import (
	"container/list"
	"context"
	"errors"
	"log/slog"
	"maps"
	"os"
	"path/filepath"
	"runtime"
	"slices"
	"sync"
	"time"
)

const (
	// maxWaiting bounds the records that a slow or full disk leaves in memory.
	maxWaiting = 1 << 20
	// maxTotals bounds the keys with totals. The one that has been idle longest is dropped.
	maxTotals = 100_000
	batch     = 1000
	// pause is the least time between two rewrites of the open records, or two tries.
	pause = time.Second
)

// Config holds the settings. With the zero Config the file is never rotated.
type Config struct {
	FileSize int64
	Files    int
}

// Totals sums up records.
type Totals struct {
	Records uint64
	Time    time.Duration
	Octets  uint64
}

func (t Totals) plus(r Record) Totals {
	return Totals{t.Records + 1, t.Time + max(0, r.End.Sub(r.Start)), t.Octets + r.Octets}
}

// Health counts finished records by what became of them.
type Health struct {
	Written, Waiting, Lost uint64
}

// A Publisher is told of changes. Nil totals mean that the key was dropped.
type Publisher interface {
	SetTotals(key Key, totals *Totals)
	SetHealth(health Health)
}

// A Ledger takes records without waiting for the disk. It is safe for concurrent use.
type Ledger struct {
	dir     string
	publish Publisher
	wake    chan struct{}

	mu       sync.Mutex
	config   Config
	open     map[Key]Record
	stale    bool // the file of open records is out of date
	finished []Record
	health   Health
	totals   map[Key]*list.Element
	byAge    list.List // of *account
}

type account struct {
	Totals // of finished records

	key Key
}

// Open reads what a state directory holds, and finishes the records that a crash left open.
// It goes on without the files that it cannot read, since the router must start.
func Open(dir string, publish Publisher, log *slog.Logger) *Ledger {
	l := &Ledger{dir: dir, publish: publish, wake: make(chan struct{}, 1), open: map[Key]Record{}, totals: map[Key]*list.Element{}}
	left := map[Key]Record{}
	openFile := filepath.Join(dir, openName)
	torn, err := readFile(openFile, func(r Record) { left[r.Key] = r })
	if err != nil {
		kept := openFile + ".unread" // or the next checkpoint would overwrite it
		err = errors.Join(err, os.Rename(openFile, kept))
		log.Error("cannot read the unfinished accounting records", "kept", kept, "error", err.Error())
	}
	damaged, err := Read(dir, func(r Record) {
		l.count(r)
		if left[r.Key].Start.Equal(r.Start) { // it ended after the checkpoint
			delete(left, r.Key)
		}
	})
	if err != nil {
		log.Error("cannot read all accounting records, so the totals lack some", "error", err.Error())
	}
	if torn+damaged > 0 {
		log.Warn("some lines of the accounting files are no records", "lines", torn+damaged)
	}
	for _, key := range slices.SortedFunc(maps.Keys(left), Key.Compare) {
		r := left[key]
		r.Interrupted = true
		l.finish(r)
	}
	return l
}

// Configure moves to new settings.
func (l *Ledger) Configure(config Config) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.config = config
}

// Note takes a checkpoint of an open record, or the final form of one that has ended.
func (l *Ledger) Note(r Record, ended bool) {
	l.mu.Lock()
	defer l.mu.Unlock()
	if old, open := l.open[r.Key]; open { // the clock may have been set since
		r.Start, r.End = old.Start, old.Start.Add(r.End.Sub(r.Start))
	}
	if ended {
		l.finish(r)
	} else {
		l.open[r.Key] = r
		l.stale = true
		l.publish.SetTotals(r.Key, new(l.account(r.Key).plus(r)))
	}
	l.changed()
}

func (l *Ledger) finish(r Record) {
	delete(l.open, r.Key)
	l.stale = true
	if len(l.finished) >= maxWaiting {
		l.health.Lost++
	} else {
		l.finished = append(l.finished, r)
	}
	l.count(r)
}

func (l *Ledger) count(r Record) {
	a := l.account(r.Key)
	a.Totals = a.plus(r)
	l.publish.SetTotals(r.Key, new(a.Totals))
}

func (l *Ledger) account(key Key) *account {
	if l.totals[key] == nil {
		l.totals[key] = l.byAge.PushBack(&account{key: key})
	}
	l.byAge.MoveToBack(l.totals[key])
	if len(l.totals) > maxTotals {
		oldest, _ := l.byAge.Remove(l.byAge.Front()).(*account)
		delete(l.totals, oldest.key)
		l.publish.SetTotals(oldest.key, nil)
	}
	a, _ := l.totals[key].Value.(*account)
	return a
}

func (l *Ledger) changed() {
	l.health.Waiting = uint64(len(l.finished))
	l.publish.SetHealth(l.health)
	select {
	case l.wake <- struct{}{}:
	default:
	}
}

// Run writes until ctx ends, and then once more. It logs only the first of a run of failures.
func (l *Ledger) Run(ctx context.Context, log *slog.Logger) error {
	var failure error
	var saved time.Time
	for retry := time.NewTimer(0); ; {
		select {
		case <-ctx.Done():
			return l.write(true)
		case <-l.wake:
		case <-retry.C:
		}
		due := time.Since(saved) >= pause
		if due {
			saved = time.Now()
		}
		if due || failure == nil {
			err := l.write(due)
			if err != nil && failure == nil {
				log.Error("cannot write accounting records, which wait in memory", "error", err.Error())
			}
			failure = err
		}
		if failure != nil || !due {
			retry.Reset(pause - time.Since(saved))
		}
	}
}

// write saves the finished records before the open ones, so that a crash finds each in one file or both.
func (l *Ledger) write(openToo bool) error {
	l.mu.Lock()
	stale := l.stale && openToo
	var open []Record
	if stale {
		l.stale = false
		open = l.copyOpen()
	}
	finished := l.finished // after the copy, which misses those that finish meanwhile
	config := l.config
	l.mu.Unlock()
	var err error
	written := 0
	for some := range slices.Chunk(finished, batch) {
		err = appendLog(l.dir, config, some)
		if err != nil {
			break
		}
		written += len(some)
	}
	if err == nil && stale {
		err = writeOpen(l.dir, open)
	}
	l.mu.Lock()
	defer l.mu.Unlock()
	l.finished = l.finished[written:]
	l.stale = l.stale || stale && err != nil
	l.health.Written += uint64(written)
	l.health.Waiting = uint64(len(l.finished))
	l.publish.SetHealth(l.health)
	return err
}

// copyOpen needs the lock held. It lets go of it now and then, so as not to hold up the router.
func (l *Ledger) copyOpen() []Record {
	size := len(l.open)
	l.mu.Unlock()
	open := make([]Record, 0, size+batch)
	l.mu.Lock()
	for _, r := range l.open {
		open = append(open, r)
		if len(open)%batch == 0 {
			l.mu.Unlock()
			runtime.Gosched()
			open = slices.Grow(open, batch)
			l.mu.Lock()
		}
	}
	return open
}
