//go:build unix

package main

import (
	"bytes"
	"encoding/json"
	"io"
	"math/rand/v2"
	"net/http"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/dbft/dbft/internal/service/clusterfile"
	"github.com/dbft/dbft/internal/service/httpapi/schema"
)

// service is the folder of a cluster whose nodes run as real processes.
type service struct {
	*testing.T
	dir  string
	port int
}

// lastServicePort hands out ports below those that the kernel picks by itself.
var lastServicePort = sync.OnceValue(func() *atomic.Int32 {
	port := new(atomic.Int32)
	port.Store(10_000 + 10*rand.Int32N(1500))
	return port
})

// newService picks a folder and ports, and makes nothing yet.
func newService(t *testing.T) *service {
	t.Parallel()
	s := &service{T: t, dir: filepath.Join(t.TempDir(), "demo")}
	for s.port == 0 || !clusterfile.PortsAreFree(s.port, 4) {
		s.port = int(lastServicePort().Add(10))
	}
	return s
}

func (s *service) init()                { s.run("init", s.dir, "--base-port", strconv.Itoa(s.port)) }
func (s *service) nodeDir(i int) string { return clusterfile.NodeDir(s.dir, i) }
func (s *service) url(i int) string     { return "http://127.0.0.1:" + strconv.Itoa(s.port+i) }

func (s *service) must(err error) {
	s.Helper()
	if err != nil {
		s.Fatal(err)
	}
}

// run runs a command that must succeed, and returns its stdout.
func (s *service) run(args ...string) string {
	s.Helper()
	return s.feed("", args...)
}

func (s *service) feed(stdin string, args ...string) string {
	s.Helper()
	var stdout strings.Builder
	if status, stderr := executeWith(s.Context(), strings.NewReader(stdin), &stdout, args...); status != 0 {
		s.Fatalf("%v: exit status %d: %s", args, status, stderr)
	}
	return stdout.String()
}

// fails runs a command that must end with an exit status and a message.
func (s *service) fails(want int, message string, args ...string) {
	s.Helper()
	if p := s.start(args...); p.wait() != want || !strings.Contains(p.stderr.String(), message) {
		s.Errorf("%v: exit status %d, want %d and %q: %s", args, p.wait(), want, message, &p.stderr)
	}
}

func (s *service) edit(path, old, replacement string) {
	s.Helper()
	content, err := os.ReadFile(path)
	s.must(err)
	if !bytes.Contains(content, []byte(old)) {
		s.Fatalf("no %q in %s", old, path)
	}
	s.must(os.WriteFile(path, bytes.Replace(content, []byte(old), []byte(replacement), 1), 0o600))
}

func (s *service) await(what string, holds func() bool) {
	s.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(25 * time.Millisecond) {
		if time.Now().After(deadline) {
			s.Fatalf("still not so after a minute: %s", what)
		}
	}
}

func (s *service) awaitLog(node int, want string) {
	s.Helper()
	s.await("the log of node "+strconv.Itoa(node)+" is "+strconv.Quote(want), func() bool { return s.run("log", s.nodeDir(node)) == want })
}

// post commits a transaction. It tries again only after a 503, which means that nothing was taken.
func (s *service) post(node int, tx, key string) (receipt schema.Receipt) {
	s.Helper()
	s.await("node takes a transaction", func() bool {
		request, err := http.NewRequestWithContext(s.Context(), http.MethodPost, s.url(node)+"/v1/tx", strings.NewReader(tx))
		s.must(err)
		request.Header.Set("Idempotency-Key", key)
		request.Close = true
		response, err := http.DefaultClient.Do(request)
		s.must(err)
		defer response.Body.Close()
		body, _ := io.ReadAll(response.Body)
		if response.StatusCode != http.StatusOK && response.StatusCode != http.StatusServiceUnavailable {
			s.Fatalf("%s: %s", response.Status, body)
		}
		s.must(json.Unmarshal(body, &receipt))
		return response.StatusCode == http.StatusOK
	})
	return receipt
}

// serviceProcess is the real command, which TestMain has put on the PATH.
type serviceProcess struct {
	s              *service
	cmd            *exec.Cmd
	stdout, stderr sharedBuffer
	done           chan struct{}
	// stdin stops a node with --child, should the test binary die.
	stdin io.Closer
}

func (s *service) start(args ...string) *serviceProcess {
	p := &serviceProcess{s: s, cmd: exec.Command("cluster", args...), done: make(chan struct{})}
	p.cmd.Stdout, p.cmd.Stderr = &p.stdout, &p.stderr
	p.cmd.Env = append(os.Environ(), "GORACE=atexit_sleep_ms=0 halt_on_error=1")
	stdin, err := p.cmd.StdinPipe()
	s.must(err)
	p.stdin = stdin
	s.must(p.cmd.Start())
	go func() {
		defer close(p.done)
		_ = p.cmd.Wait()
	}()
	s.Cleanup(func() {
		_ = p.cmd.Process.Signal(os.Interrupt)
		if p.wait(); s.Failed() {
			s.Logf("%v:\n%s%s", args, &p.stdout, &p.stderr)
		}
	})
	return p
}

// startNodes starts the nodes of those numbers, and waits until they listen.
func (s *service) startNodes(numbers ...int) (nodes []*serviceProcess) {
	for _, i := range numbers {
		nodes = append(nodes, s.start("node", s.nodeDir(i), "--child", "--log-format", "json"))
	}
	for _, p := range nodes {
		p.awaitOutput("http://")
	}
	return nodes
}

func (p *serviceProcess) awaitOutput(text string) {
	p.s.Helper()
	p.s.await("the output has "+text, func() bool {
		ended := p.hasEnded()
		found := strings.Contains(p.stdout.String(), text)
		if ended && !found {
			p.s.Fatalf("%v ended without printing %q", p.cmd.Args, text)
		}
		return found
	})
}

func (p *serviceProcess) hasEnded() bool {
	select {
	case <-p.done:
		return true
	default:
		return false
	}
}

// wait returns the exit status, which is −1 after a signal or a minute.
func (p *serviceProcess) wait() int {
	defer time.AfterFunc(time.Minute, func() { _ = p.cmd.Process.Kill() }).Stop()
	<-p.done
	return p.cmd.ProcessState.ExitCode()
}

// interrupt is Ctrl-C, which must end the process cleanly.
func (p *serviceProcess) interrupt() {
	p.s.Helper()
	p.s.must(p.cmd.Process.Signal(os.Interrupt))
	if status := p.wait(); status != 0 {
		p.s.Errorf("%v: exit status %d after Ctrl-C", p.cmd.Args, status)
	}
}

func (p *serviceProcess) kill() {
	p.s.must(p.cmd.Process.Kill())
	p.wait()
}

type sharedBuffer struct {
	mu      sync.Mutex
	content []byte
}

func (b *sharedBuffer) Write(p []byte) (int, error) {
	b.mu.Lock()
	defer b.mu.Unlock()
	b.content = append(b.content, p...)
	return len(p), nil
}

func (b *sharedBuffer) String() string {
	b.mu.Lock()
	defer b.mu.Unlock()
	return string(b.content)
}
