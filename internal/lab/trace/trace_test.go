package trace

import (
	"context"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
)

const markup = `</script><img src=x onerror="alert(1)">`

// goodCase records two instances among four nodes, each step a millisecond long.
func goodCase() *Recorder {
	const ms = time.Millisecond
	r := NewRecorder(Run{Title: markup, Command: markup, Behaviors: []string{"flip", "", "", ""}})
	slot := message.Slot{Number: 1}
	for index := 1; index <= 2; index++ {
		digest := instance.Sum([]byte{byte(index)})
		for from := range 4 {
			for step, m := range []message.Message{
				{Kind: message.Init, Digest: digest}, {Kind: message.Echo, Digest: digest}, {Kind: message.Ready, Digest: digest},
				{Kind: message.Aux, Round: 1, Bits: instance.OnlyOne},
			} {
				m.Slot, m.Index = slot, index
				for to := range 4 {
					if to != from && (m.Kind != message.Init || from == index) {
						r.Message(time.Duration(step)*ms, time.Duration(step+1)*ms, from, to, m)
					}
				}
			}
			r.Delivery(3*ms, from, slot, index, digest)
			r.Decision(4*ms, from, slot, index, instance.RoundBit{Round: 1, Bit: 1})
		}
	}
	r.Lost(ms, 0, 1, message.Message{Kind: message.Est, Slot: slot, Index: 2, Round: 1, Bits: instance.OnlyZero})
	r.Timer(ms, 2*ms, 3, slot, Whole, "grace")
	r.Result(4*ms, 3, slot, markup)
	r.Note(2*ms, Cluster, markup)
	return r
}

func page(t *testing.T, r *Recorder) string {
	t.Helper()
	var html strings.Builder
	if err := r.WriteHTML(&html); err != nil {
		t.Fatal(err)
	}
	return html.String()
}

func TestPageIsRepeatableAndSelfContainedAndKeepsTextAsText(t *testing.T) {
	html := page(t, goodCase())
	if html != page(t, goodCase()) {
		t.Error("the same calls gave other bytes")
	}
	if found := regexp.MustCompile(`<img|<link|<script src|@import|url\(|href="[^#]`).FindString(html); found != "" {
		t.Errorf("the page has %q", found)
	}
}

func TestLongRunIsCutShortAndSaysSo(t *testing.T) {
	r := NewRecorder(Run{Behaviors: []string{""}})
	for range MaxEvents + 7 {
		r.Note(0, 0, "again")
	}
	if len(r.events) != MaxEvents {
		t.Errorf("%d events are kept", len(r.events))
	}
	r.events = nil
	if !strings.Contains(page(t, r), "its last 7 events are left out") {
		t.Error("the page does not say what is missing")
	}
}

// rendered returns the page's elements after its script has run.
func rendered(t *testing.T, r *Recorder, fragment string) string {
	t.Helper()
	browser, err := exec.LookPath("chromium")
	if err != nil || testing.Short() {
		t.Skip("needs chromium on the PATH, and no -short")
	}
	path := filepath.Join(t.TempDir(), "trace.html")
	if err := os.WriteFile(path, []byte(page(t, r)), 0o600); err != nil {
		t.Fatal(err)
	}
	args := strings.Fields(`--headless --disable-gpu --disable-quic --no-first-run --disable-background-networking
		--disable-component-update --disable-sync --window-size=1300,900 --dump-dom`)
	if os.Geteuid() == 0 {
		args = append(args, "--no-sandbox")
	}
	ctx, cancel := context.WithTimeout(t.Context(), 3*time.Minute)
	defer cancel()
	dom, err := exec.CommandContext(ctx, browser, append(args, "--user-data-dir="+t.TempDir(), "file://"+path+fragment)...).Output()
	if err != nil {
		t.Fatal(err)
	}
	body, _, _ := strings.Cut(string(dom), "<script>")
	return body
}

func TestBrowserDrawsTheChosenInstanceAndTellsItsStory(t *testing.T) {
	dom := rendered(t, goodCase(), "#instance=2&node=3")
	for text, want := range map[string]int{
		`class="arrow INIT`: 3, `class="arrow ECHO`: 12, `class="arrow AUX`: 12, "(lost)": 1,
		`class="symbol delivery"`: 4, `class="symbol decision"`: 4, `class="symbol result"`: 1,
		`<rect class="round"`: 3, `<rect class="timer"`: 1, "instance 1]": 0, "<img": 0,
		"(3 so far: enough to send READY)": 1, "(3 so far: enough to deliver)": 1, "(3 so far: a quorum)": 1,
	} {
		if got := strings.Count(dom, text); got != want {
			t.Errorf("%q is there %d times, want %d", text, got, want)
		}
	}
}
