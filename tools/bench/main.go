// Bench runs the benchmarks whose names match a pattern, shows their progress, and writes
// a table and a plot of each work into a directory.
package main

import (
	"bufio"
	"context"
	"errors"
	"flag"
	"fmt"
	"log"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"time"

	"github.com/coppice-net/coppice/internal/testkit/bench"
)

func main() {
	dir, pattern := flag.String("out", "bin/bench", "the `directory` to write to"), flag.String("only", ".", "a `pattern` for go test -bench")
	flag.Parse()
	samples, failure := run(*pattern)
	if err := errors.Join(failure, write(*dir, bench.Tables(samples))); err != nil {
		log.Fatal(err)
	}
}

// run has one package at a time, so that nothing else takes the CPU. Each benchmark
// makes its own repeats.
func run(pattern string) (samples []bench.Sample, err error) {
	command := exec.CommandContext(context.Background(), "go", "test", "-p", "1", "-run", "^$", "-bench", pattern, "-benchtime", "1x", "-timeout", "2h",
		"./internal/e2e", "./server", "./internal/sim", "./protocols/pim")
	command.Env, command.Stderr = append(os.Environ(), "COPPICE_NO_SKIP=1"), os.Stderr
	out, err := command.StdoutPipe()
	if err == nil {
		err = command.Start()
	}
	if err != nil {
		return nil, err
	}
	began, lines := time.Now(), bufio.NewScanner(out)
	for lines.Buffer(nil, 16<<20); lines.Scan(); {
		if s, is := bench.Parse(lines.Text()); is {
			samples = append(samples, s)
			fmt.Printf("%6v  %s, %s: %.4g %s, %s\n", time.Since(began).Round(time.Second), s.Work, s.Case, s.Value, s.Unit, s.Who)
		} else if strings.TrimSpace(lines.Text()) != "" {
			fmt.Println(lines.Text())
		}
	}
	return samples, errors.Join(lines.Err(), command.Wait())
}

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
