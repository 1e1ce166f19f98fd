package e2e

import (
	"bufio"
	"context"
	"encoding/json"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/coppice-net/coppice/internal/lab"
	"github.com/coppice-net/coppice/internal/testkit"
)

// screenshots names the variable with a folder for pictures of the pages.
const screenshots = "COPPICE_SCREENSHOTS"

// A browser is Chromium, driven by the DevTools protocol. That goes through a pipe, since the
// browser runs in a namespace, from which it can reach nothing but the pages.
type browser struct {
	t        testing.TB
	commands io.Writer
	answers  *bufio.Reader
	pipe     *os.File
	lastID   int
	session  string
	// complaints are the console's errors, and requests are the addresses that were fetched.
	complaints, requests []string
}

func newBrowser(tb testing.TB, where *lab.Namespace) *browser {
	tb.Helper()
	testkit.Need(tb, "chromium")
	theirIn, commands, err := os.Pipe()
	testkit.Must(tb, err)
	answers, theirOut, err := os.Pipe()
	testkit.Must(tb, err)
	home, err := os.MkdirTemp("", "chromium") //nolint:usetesting // a test's name makes too long a path for a socket
	testkit.Must(tb, err)
	command := exec.CommandContext(context.Background(), "chromium", "--headless", "--remote-debugging-pipe", "--user-data-dir="+home,
		"--no-sandbox", // which root needs
		"--disable-gpu", "--disable-dev-shm-usage", "--disable-background-networking", "--disable-component-update", "--disable-extensions", "--no-first-run", "--no-proxy-server")
	command.ExtraFiles = []*os.File{theirIn, theirOut}
	command.Env = append(os.Environ(), "HOME="+home, "TMPDIR="+home)
	command.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	testkit.Must(tb, where.Do(command.Start))
	_, _ = theirIn.Close(), theirOut.Close()
	tb.Cleanup(func() {
		_ = syscall.Kill(-command.Process.Pid, syscall.SIGKILL)
		_, _, _ = command.Wait(), commands.Close(), answers.Close()
		_ = os.RemoveAll(home)
	})

	b := &browser{t: tb, commands: commands, answers: bufio.NewReader(answers), pipe: answers}
	var page struct{ TargetID, SessionID string }
	b.call("Target.createTarget", `{"url": "about:blank"}`, &page)
	b.call("Target.attachToTarget", fmt.Sprintf(`{"targetId": %q, "flatten": true}`, page.TargetID), &page)
	b.session = page.SessionID
	for _, domain := range []string{"Runtime", "Log", "Network"} {
		b.call(domain+".enable", "{}", nil)
	}
	b.call("Emulation.setFocusEmulationEnabled", `{"enabled": true}`, nil)
	b.resize(1280, 800)
	return b
}

func asJSON(tb testing.TB, value any) string {
	text, err := json.Marshal(value)
	testkit.Must(tb, err)
	return string(text)
}

// call leaves the result alone if the browser refuses, as it does between two pages.
func (b *browser) call(method, params string, result any) {
	b.t.Helper()
	b.lastID++
	command := map[string]any{"id": b.lastID, "method": method, "params": json.RawMessage(params)}
	if b.session != "" {
		command["sessionId"] = b.session
	}
	_, err := io.WriteString(b.commands, asJSON(b.t, command)+"\x00")
	testkit.Must(b.t, err)
	testkit.Must(b.t, b.pipe.SetReadDeadline(time.Now().Add(2*patience)))
	for {
		text, err := b.answers.ReadBytes(0)
		testkit.Must(b.t, err)
		var message struct {
			ID            int
			Method        string
			Result, Error json.RawMessage
			Params        struct {
				Request struct{ URL string }
				Entry   struct{ Source string }
			}
		}
		testkit.Must(b.t, json.Unmarshal(text[:len(text)-1], &message))
		switch {
		case message.Method == "Network.requestWillBeSent":
			b.requests = append(b.requests, message.Params.Request.URL)
		case message.Method == "Runtime.exceptionThrown", message.Params.Entry.Source == "security":
			b.complaints = append(b.complaints, string(text))
		case message.ID == b.lastID:
			if result != nil && message.Error == nil {
				testkit.Must(b.t, json.Unmarshal(message.Result, result))
			}
			return
		}
	}
}

func (b *browser) resize(width, height int) {
	b.call("Emulation.setDeviceMetricsOverride", fmt.Sprintf(`{"width": %d, "height": %d, "deviceScaleFactor": 1, "mobile": false}`, width, height), nil)
}

// eval returns the value of an expression as text, which is empty if it fails.
func (b *browser) eval(expression string) string {
	b.t.Helper()
	params := asJSON(b.t, map[string]any{"expression": "(async () => String(await (" + expression + ")))()", "awaitPromise": true})
	var out struct{ Result struct{ Value string } }
	b.call("Runtime.evaluate", params, &out)
	return out.Result.Value
}

func (b *browser) open(url string) {
	b.t.Helper()
	b.call("Page.navigate", fmt.Sprintf(`{"url": %q}`, url), nil)
	b.awaitPage(regexp.QuoteMeta(url) + "$")
}

func (b *browser) awaitPage(address string) {
	b.t.Helper()
	b.awaitValue(`document.readyState + " " + location.href`, "^complete .*"+address)
}

func (b *browser) awaitValue(expression, pattern string) {
	b.t.Helper()
	await(b.t, expression, pattern, func() string {
		value := b.eval(expression)
		if regexp.MustCompile("(?s)" + pattern).MatchString(value) {
			return pattern
		}
		return value
	})
}

// shows waits for the visible text of an element to match.
func (b *browser) shows(selector, pattern string) {
	b.t.Helper()
	b.awaitValue(fmt.Sprintf("document.querySelector(%q).innerText", selector), pattern)
}

// press takes Tab, Enter and characters.
func (b *browser) press(keys ...string) {
	for _, key := range keys {
		event := map[string]any{"key": key, "text": key}
		if code, special := map[string]int{"Tab": 9, "Enter": 13}[key]; special {
			event["windowsVirtualKeyCode"], event["text"] = code, strings.Trim(string(rune(code)), "\t")
		}
		for _, event["type"] = range []string{"keyDown", "keyUp"} {
			b.call("Input.dispatchKeyEvent", asJSON(b.t, event), nil)
		}
	}
}

// tabTo moves the focus on until it is at some text.
func (b *browser) tabTo(text string) {
	b.t.Helper()
	for range 30 {
		b.press("Tab")
		if strings.HasPrefix(b.eval("document.activeElement.innerText"), text) {
			return
		}
	}
	b.t.Fatal("the keyboard does not reach", text)
}

func (b *browser) photograph(name string) {
	if folder := os.Getenv(screenshots); folder != "" {
		var picture struct{ Data []byte }
		b.call("Page.captureScreenshot", "{}", &picture)
		testkit.Must(b.t, os.WriteFile(filepath.Join(folder, name+".png"), picture.Data, 0o600))
	}
}
