package httpapi_test

import (
	"bufio"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"runtime"
	"testing"
	"time"

	"github.com/dbft/dbft/internal/test/harness"
)

var screenshots = flag.String("screenshots", "", "folder in which to save pictures of the page")

var must = harness.Must

// browser is one tab of a headless Chromium, driven over its DevTools pipe.
type browser struct {
	t        *testing.T
	commands *os.File
	replies  *os.File
	reader   *bufio.Reader
	lastID   int
	session  string
}

type params map[string]any

func findBrowser(t *testing.T) string {
	if runtime.GOOS == "windows" {
		t.Skip("the browser is driven through inherited pipes, which Windows lacks")
	}
	for _, name := range []string{os.Getenv("CHROMIUM"), "chromium", "chromium-browser", "google-chrome"} {
		if path, err := exec.LookPath(name); err == nil {
			return path
		}
	}
	t.Skip("no browser: install chromium, or name one in $CHROMIUM")
	return ""
}

func startBrowser(t *testing.T) *browser {
	cmd := exec.Command(findBrowser(t), "--headless", "--remote-debugging-pipe", "--user-data-dir="+t.TempDir(),
		"--disable-gpu", "--disable-quic", "--no-first-run", "--disable-background-networking", "--disable-component-update",
		"--disable-sync", "--no-proxy-server", "--host-resolver-rules=MAP * ~NOTFOUND, EXCLUDE 127.0.0.1", "--hide-scrollbars")
	if os.Geteuid() == 0 {
		cmd.Args = append(cmd.Args, "--no-sandbox") // as root, it does not start otherwise
	}
	theirCommands, commands, err := os.Pipe()
	must(t, err)
	replies, theirReplies, err := os.Pipe()
	must(t, err)
	t.Cleanup(func() { replies.Close() })
	cmd.ExtraFiles = []*os.File{theirCommands, theirReplies}
	// The test's end waits for every child that holds its output, so none writes to the profile later.
	harness.StartProcess(t, cmd)
	must(t, errors.Join(theirCommands.Close(), theirReplies.Close()))
	t.Cleanup(func() { commands.Close() }) // which makes it quit

	b := &browser{t: t, commands: commands, replies: replies, reader: bufio.NewReader(replies)}
	var tab struct{ TargetID, SessionID string }
	b.call("Target.createTarget", params{"url": "about:blank"}, &tab)
	b.call("Target.attachToTarget", params{"targetId": tab.TargetID, "flatten": true}, &tab)
	b.session = tab.SessionID
	b.call("Runtime.enable", nil, nil)
	b.call("Log.enable", nil, nil)
	// The page polls once a second, which is most of what a test would wait for.
	b.call("Page.enable", nil, nil)
	b.call("Page.addScriptToEvaluateOnNewDocument", params{"source": "{const wait = setTimeout; setTimeout = (f, ms) => wait(f, ms/5)}"}, nil)
	b.resize(1280, 900)
	return b
}

// call runs a DevTools command. An exception in the page, or a breach of its
// content policy, fails the test.
func (b *browser) call(method string, p params, result any) {
	b.t.Helper()
	b.lastID++
	command := params{"id": b.lastID, "method": method, "params": p}
	if b.session != "" {
		command["sessionId"] = b.session
	}
	encoded, err := json.Marshal(command)
	must(b.t, err)
	_, err = b.commands.Write(append(encoded, 0))
	must(b.t, err)
	must(b.t, b.replies.SetReadDeadline(time.Now().Add(harness.Patience)))
	for {
		line, err := b.reader.ReadBytes(0)
		must(b.t, err)
		var reply struct {
			ID            int
			Method        string
			Result, Error json.RawMessage
			Params        struct{ Entry struct{ Source string } }
		}
		must(b.t, json.Unmarshal(line[:len(line)-1], &reply))
		switch {
		case reply.Method == "Runtime.exceptionThrown", reply.Params.Entry.Source == "security":
			b.t.Errorf("in the page: %s", line)
		case reply.Error != nil:
			b.t.Fatalf("%s: %s", method, reply.Error)
		case reply.ID == b.lastID:
			if result != nil {
				must(b.t, json.Unmarshal(reply.Result, result))
			}
			return
		}
	}
}

func (b *browser) open(url string) { b.call("Page.navigate", params{"url": url}, nil) }

func (b *browser) resize(width, height int) {
	b.call("Emulation.setDeviceMetricsOverride", params{"width": width, "height": height, "deviceScaleFactor": 1, "mobile": false}, nil)
}

// eval returns the value of a JavaScript expression, as text.
func (b *browser) eval(expression string) string {
	b.t.Helper()
	var reply struct {
		Result           struct{ Value any }
		ExceptionDetails json.RawMessage
	}
	b.call("Runtime.evaluate", params{"expression": expression, "returnByValue": true, "awaitPromise": true}, &reply)
	if reply.ExceptionDetails != nil {
		b.t.Fatalf("%s: %s", expression, reply.ExceptionDetails)
	}
	return fmt.Sprint(reply.Result.Value)
}

func (b *browser) await(condition string) {
	b.t.Helper()
	for deadline := time.Now().Add(harness.Patience); b.eval("Boolean("+condition+")") != "true"; time.Sleep(100 * time.Millisecond) {
		if time.Now().After(deadline) {
			b.t.Fatalf("still false: %s\nThe page says:\n%s", condition, b.eval("document.body.innerText"))
		}
	}
}

// awaitText waits until the visible text of an element matches a regular expression.
func (b *browser) awaitText(selector, pattern string) {
	b.t.Helper()
	b.await(fmt.Sprintf(`(e => e?.checkVisibility() && new RegExp(%q).test(e.innerText))(document.querySelector(%q))`, pattern, selector))
}

// enter types a line into the element that has the focus.
func (b *browser) enter(text string) {
	b.call("Input.insertText", params{"text": text}, nil)
	b.call("Input.dispatchKeyEvent", params{"type": "keyDown", "key": "Enter", "windowsVirtualKeyCode": 13, "text": "\r"}, nil)
}

func (b *browser) screenshot(name string) {
	if *screenshots == "" {
		return
	}
	var page struct{ CSSContentSize params }
	b.call("Page.getLayoutMetrics", nil, &page)
	page.CSSContentSize["scale"] = 1
	var picture struct{ Data []byte }
	b.call("Page.captureScreenshot", params{"clip": page.CSSContentSize, "captureBeyondViewport": true}, &picture)
	must(b.t, os.WriteFile(filepath.Join(*screenshots, name+".png"), picture.Data, 0o644))
}
