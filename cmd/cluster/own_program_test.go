//go:build unix

package main

import (
	"encoding/json"
	"io"
	"net/http"
	"os"
	"os/exec"
	"regexp"
	"strconv"
	"strings"
	"testing"

	"github.com/dbft/dbft/internal/service/httpapi/remote"
	"github.com/dbft/dbft/internal/test/harness"
)

func TestTheCommandsWorkWithAnEmbeddersProgram(t *testing.T) {
	s := newService(t)
	s.init()
	up := s.start("up", s.dir, "--program", "tally")
	up.AwaitOutput("node 3")

	var stdout strings.Builder
	status, stderr := executeWith(s.Context(), strings.NewReader("a\nunwelcome\nb\n"), &stdout, "submit", "--node", s.url(0), "--json")
	if status != 0 || !strings.Contains(stderr, "transaction 2 was refused: number 2 is not welcome") || !strings.Contains(stdout.String(), `"refused": 1`) {
		t.Errorf("status %d: %s%s", status, &stdout, stderr)
	}
	if got := s.feed("c\nunwelcome\n", "submit", "--results", "--distrust", "1", "--node", s.url(1)+","+s.url(2)+","+s.url(3)); got != "ok\t4\nrefused\tnumber 5 is not welcome\n" {
		t.Errorf("results: %q", got)
	}
	var outcome remote.Outcome
	harness.Must(s, json.Unmarshal([]byte(s.feed("d\n", "submit", "--node", s.url(0), "--results", "--json")), &outcome))
	if string(outcome.Result) != "6" || outcome.Height == 0 {
		t.Errorf("as JSON: %+v", outcome)
	}
	if status, stderr := executeWith(s.Context(), strings.NewReader("a b\n"), io.Discard, "submit", "--node", s.url(0)); status != exitUsage || !strings.Contains(stderr, "a value is one word") {
		t.Errorf("an invalid transaction: status %d: %s", status, stderr)
	}

	answer, err := (&http.Client{Transport: &http.Transport{DisableKeepAlives: true}}).Get(s.url(3) + "/applied")
	harness.Must(s, err)
	defer answer.Body.Close()
	var applied uint64
	if err := json.NewDecoder(answer.Body).Decode(&applied); applied < outcome.Height {
		t.Errorf("a read at another node: height %d, %v", applied, err)
	}
	const log = "a\nunwelcome\nb\nc\nunwelcome\nd\n"
	if s.awaitLog(2, log); s.run("log", "--node", s.url(3)) != log {
		t.Error("the log over HTTP differs")
	}
	if got := s.run("status", s.nodeDir(0)); !regexp.MustCompile(`applied [1-9]\d*, kept 1-\d`).MatchString(got) {
		t.Errorf("status: %s", got)
	}
	up.Interrupt()

	own := func(args ...string) *harness.Process {
		return harness.StartProcess(s, exec.Command("tally", args...))
	}
	s.fails(exitUsage, "a program with an application of its own", "node", s.nodeDir(0))
	own().AwaitFailure(exitUsage, "name a node's folder")
	own(s.nodeDir(0), "--retain", "7d").AwaitFailure(exitUsage, `--retain: "7d" is not a size`)
	harness.Must(s, os.RemoveAll(s.dataDir(0)))
	own(s.nodeDir(0)).AwaitFailure(exitFailed, "--rejoin")
	rejoined := own(s.nodeDir(0), "--rejoin")
	rejoined.AwaitOutput("http://")
	rejoined.Interrupt()
}

func TestAWrongRetainIsNamed(t *testing.T) {
	s := newService(t)
	s.fails(exitUsage, `--retain: "100" needs a unit`, "up", s.dir, "--retain", "100")
	s.run("init", s.dir, "--base-port", strconv.Itoa(s.port), "--retain", "256MiB")
	s.edit(s.nodeDir(1)+"/node.toml", "\nretain = \"256MiB\"", "\nretain = \"a week\"")
	s.fails(exitUsage, `: retain: "a week" is not a size`, "node", s.nodeDir(1))
}
