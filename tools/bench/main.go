// Bench runs the benchmarks whose names match a pattern, shows their progress, and writes
// a table and a plot for each workload into a directory.
package main

import (
	"bufio"
	"context"
	"errors"
	"flag"
	"fmt"
	"io"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"reflect"
	"regexp"
	"slices"
	"strings"
	"time"

	"github.com/coppice-net/coppice/internal/testkit/bench"
)

func main() {
	dir := flag.String("out", "bin/bench", "the `directory` to write to")
	pattern := flag.String("only", ".", "a `pattern` for go test -bench")
	flag.Parse()
	samples, failure := run(*pattern)
	// The samples from before a failure are still worth keeping.
	if err := errors.Join(failure, write(*dir, bench.Tables(samples))); err != nil {
		log.Fatal(err)
	}
}

// packages returns those whose tests report samples through package bench.
func packages() ([]string, error) {
	const format = `{{.ImportPath}} {{join .TestImports " "}} {{join .XTestImports " "}}`
	list := exec.CommandContext(context.Background(), "go", "list", "-f", format, "./...")
	list.Stderr = os.Stderr
	out, err := list.Output()
	if err != nil {
		return nil, fmt.Errorf("go list: %w", err)
	}
	kit := reflect.TypeFor[bench.Sample]().PkgPath()
	var found []string
	for line := range strings.Lines(string(out)) {
		words := strings.Fields(line)
		if words[0] != kit && slices.Contains(words[1:], kit) {
			found = append(found, words[0])
		}
	}
	return found, nil
}

// run benchmarks one package at a time, so that nothing else takes the CPU. Each benchmark
// makes its own repeats.
func run(pattern string) ([]bench.Sample, error) {
	names, err := packages()
	if err != nil {
		return nil, err
	}
	args := []string{"test", "-p", "1", "-run", "^$", "-bench", pattern, "-benchtime", "1x", "-timeout", "2h"}
	command := exec.CommandContext(context.Background(), "go", append(args, names...)...)
	command.Env = append(os.Environ(), "COPPICE_NO_SKIP=1")
	command.Stderr = os.Stderr
	out, err := command.StdoutPipe()
	if err != nil {
		return nil, err
	}
	if err := command.Start(); err != nil {
		return nil, err
	}
	samples, err := collect(out)
	return samples, errors.Join(err, command.Wait())
}

// collect picks the samples out of the output of go test, and prints the progress.
func collect(output io.Reader) (samples []bench.Sample, err error) {
	began := time.Now()
	lines := bufio.NewScanner(output)
	lines.Buffer(nil, 16<<20)
	for lines.Scan() {
		if s, ok := bench.Parse(lines.Text()); ok {
			samples = append(samples, s)
			fmt.Printf("%6v  %s, %s: %.4g %s, %s\n", time.Since(began).Round(time.Second), s.Work, s.Case, s.Value, s.Unit, s.Who)
		} else if strings.TrimSpace(lines.Text()) != "" {
			fmt.Println(lines.Text())
		}
	}
	return samples, lines.Err()
}

// write makes results.md, and a plot for each of its tables.
func write(dir string, tables []*bench.Table) error {
	errs := []error{os.MkdirAll(dir, 0o755)}
	page := []byte("# Benchmarks\n\nEach figure is a median, with its range and the number of samples.\n")
	for _, t := range tables {
		plot := strings.Trim(regexp.MustCompile(`[^a-z0-9]+`).ReplaceAllString(strings.ToLower(t.Work+" "+t.Unit), "-"), "-") + ".svg"
		page = fmt.Appendf(page, "\n%s\n![](%s)\n", t.Markdown(), plot)
		errs = append(errs, os.WriteFile(filepath.Join(dir, plot), []byte(t.SVG()), 0o644))
	}
	name := filepath.Join(dir, "results.md")
	fmt.Println("The results are in", name)
	return errors.Join(append(errs, os.WriteFile(name, page, 0o644))...)
}
