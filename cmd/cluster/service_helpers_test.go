//go:build unix

package main

import (
	"bytes"
	"encoding/json"
	"io"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/dbft/dbft/internal/service/clusterfile"
	"github.com/dbft/dbft/internal/service/httpapi/remote"
	"github.com/dbft/dbft/internal/test/harness"
)

// deployment is the folder of a cluster whose nodes run as real processes.
type deployment struct {
	*testing.T
	dir  string
	port int
}

// newService picks a folder and ports, and makes nothing yet.
func newService(t *testing.T) *deployment {
	t.Parallel()
	return &deployment{t, filepath.Join(t.TempDir(), "demo"), harness.FreePorts(t, 4)}
}

// init makes the folders of four nodes, whose chains must agree when the test ends.
func (s *deployment) init() {
	s.run("init", s.dir, "--base-port", strconv.Itoa(s.port))
	s.Cleanup(func() {
		dirs, _ := filepath.Glob(filepath.Join(s.dir, "*", clusterfile.DataName)) // of those that have run
		harness.ReadLogs(s, dirs...)
	})
}

func (s *deployment) dataDir(i int) string { return filepath.Join(s.nodeDir(i), clusterfile.DataName) }
func (s *deployment) nodeDir(i int) string { return clusterfile.NodeDir(s.dir, i) }
func (s *deployment) url(i int) string     { return "http://127.0.0.1:" + strconv.Itoa(s.port+i) }

// run runs a command that must succeed, and returns its stdout.
func (s *deployment) run(args ...string) string {
	s.Helper()
	return s.feed("", args...)
}

func (s *deployment) feed(stdin string, args ...string) string {
	s.Helper()
	var stdout strings.Builder
	if status, stderr := executeWith(s.Context(), strings.NewReader(stdin), &stdout, args...); status != 0 {
		s.Fatalf("%v: exit status %d: %s", args, status, stderr)
	}
	return stdout.String()
}

// fails runs a command that must end with an exit status and a message.
func (s *deployment) fails(want int, message string, args ...string) {
	s.Helper()
	s.start(args...).AwaitFailure(want, message)
}

func (s *deployment) edit(path, old, replacement string) {
	s.Helper()
	content, err := os.ReadFile(path)
	harness.Must(s, err)
	if !bytes.Contains(content, []byte(old)) {
		s.Fatalf("no %q in %s", old, path)
	}
	harness.Must(s, os.WriteFile(path, bytes.Replace(content, []byte(old), []byte(replacement), 1), 0o600))
}

func (s *deployment) awaitLog(node int, want string) {
	s.Helper()
	harness.Eventually(s, "the log of node "+strconv.Itoa(node)+" is "+strconv.Quote(want), func() bool { return s.run("log", s.nodeDir(node)) == want })
}

// post commits a transaction. It tries again only after a 503, which means that nothing was taken.
func (s *deployment) post(node int, tx, key string) (receipt remote.Receipt) {
	s.Helper()
	harness.Eventually(s, "node takes a transaction", func() bool {
		request, err := http.NewRequestWithContext(s.Context(), http.MethodPost, s.url(node)+"/v1/tx", strings.NewReader(tx))
		harness.Must(s, err)
		request.Header.Set("Idempotency-Key", key)
		request.Close = true
		response, err := http.DefaultClient.Do(request)
		harness.Must(s, err)
		defer response.Body.Close()
		body, _ := io.ReadAll(response.Body)
		if response.StatusCode != http.StatusOK && response.StatusCode != http.StatusServiceUnavailable {
			s.Fatalf("%s: %s", response.Status, body)
		}
		harness.Must(s, json.Unmarshal(body, &receipt))
		return response.StatusCode == http.StatusOK
	})
	return receipt
}

// start starts the real command, which TestMain has put on the PATH.
func (s *deployment) start(args ...string) *harness.Process {
	return harness.StartProcess(s, exec.Command("cluster", args...))
}

// startNodes starts the nodes of those numbers, and waits until they listen.
func (s *deployment) startNodes(numbers ...int) (nodes []*harness.Process) {
	for _, i := range numbers {
		nodes = append(nodes, s.start("node", s.nodeDir(i), "--child", "--log-format", "json"))
	}
	for _, p := range nodes {
		p.AwaitOutput("http://")
	}
	return nodes
}
