package e2e

// Helpers for what `coppice show` prints.

import (
	"fmt"
	"regexp"
	"strings"
)

func (n *network) show(node string, args ...string) string {
	n.t.Helper()
	out, err := n.command(node, coppice(n.t), append([]string{"show", "--run-dir", n.Daemons[node].Dir}, args...)...)
	if err != nil {
		n.t.Fatal("coppice show:", out)
	}
	return out
}

// awaitShown waits for the output to match a pattern.
func (n *network) awaitShown(router, pattern string, args ...string) {
	n.t.Helper()
	await(n.t, fmt.Sprint("show ", args), pattern, func() string {
		out, _ := n.cli(router, append([]string{"show"}, args...)...) // why fails for a broken stream
		if regexp.MustCompile(pattern).MatchString(out) {
			return pattern
		}
		return out
	})
}

// awaitWords waits for the output to have some words, with any space between them.
func (n *network) awaitWords(router, words, command string, args ...any) {
	n.t.Helper()
	pattern := strings.Join(strings.Fields(regexp.QuoteMeta(words)), `\s+`)
	n.awaitShown(router, pattern, strings.Fields(fmt.Sprintf(command, args...))...)
}
