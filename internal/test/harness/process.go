package harness

import (
	"bytes"
	"cmp"
	"context"
	"io"
	"os"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"
)

// Process is a child process. When the test ends, it gets Ctrl-C and is waited for.
type Process struct {
	*os.Process
	// Stdin also closes if the test's process dies.
	Stdin          io.WriteCloser
	Stdout, Stderr Output

	t     testing.TB
	cmd   *exec.Cmd
	ended context.Context
}

// StartProcess starts a command, and keeps its output unless that has a destination.
func StartProcess(t testing.TB, cmd *exec.Cmd) *Process { return startProcess(t, cmd, cmd.Start) }

func startProcess(t testing.TB, cmd *exec.Cmd, start func() error) *Process {
	p := &Process{t: t, cmd: cmd}
	cmd.Env = append(cmd.Environ(), "GORACE=atexit_sleep_ms=0 halt_on_error=1")
	cmd.Stdout, cmd.Stderr, cmd.WaitDelay = cmp.Or[io.Writer](cmd.Stdout, &p.Stdout), &p.Stderr, Patience
	stdin, err := cmd.StdinPipe()
	Must(t, err)
	Must(t, start())
	yieldToOtherTests(cmd.Process.Pid)
	ended, end := context.WithCancel(context.Background())
	p.Process, p.Stdin, p.ended = cmd.Process, stdin, ended
	go func() {
		defer end()
		_ = cmd.Wait() // ProcessState has the outcome
	}()
	t.Cleanup(func() {
		_ = p.Signal(os.Interrupt) // it may have ended
		if p.Wait(); t.Failed() {
			out := p.Stdout.String() + p.Stderr.String()
			t.Logf("%v ended with %v, after:\n%s", cmd.Args, cmd.ProcessState, out[max(len(out)-4000, 0):])
		}
	})
	return p
}

// Wait returns the exit status, which is −1 after a signal or a hang.
func (p *Process) Wait() int {
	defer time.AfterFunc(Patience, func() { _ = p.Process.Kill() }).Stop()
	<-p.ended.Done()
	return p.cmd.ProcessState.ExitCode()
}

// AwaitOutput waits for a text on standard output.
func (p *Process) AwaitOutput(text string) {
	p.t.Helper()
	printed := func() bool { return strings.Contains(p.Stdout.String(), text) }
	if Eventually(p.t, "the output has "+text, func() bool { return p.ended.Err() != nil || printed() }); !printed() {
		p.t.Fatalf("%v ended without printing %q", p.cmd.Args, text)
	}
}

// AwaitFailure expects the process to end with an exit status and an error that has all these words.
func (p *Process) AwaitFailure(want int, words ...string) {
	p.t.Helper()
	status, stderr := p.Wait(), p.Stderr.String()
	if status != want || slices.ContainsFunc(words, func(word string) bool { return !strings.Contains(stderr, word) }) {
		p.t.Fatalf("%v: exit status %d, want %d and %q", p.cmd.Args, status, want, words)
	}
}

// Interrupt is Ctrl-C, which must end the process cleanly.
func (p *Process) Interrupt() {
	p.t.Helper()
	if Must(p.t, p.Signal(os.Interrupt)); p.Wait() != 0 {
		p.t.Errorf("%v: exit status %d after Ctrl-C", p.cmd.Args, p.Wait())
	}
}

// Kill ends processes at the same moment, with SIGKILL. None may have ended by itself.
func Kill(processes ...*Process) {
	for _, p := range processes {
		Must(p.t, p.Kill())
	}
	for _, p := range processes {
		p.Wait()
	}
}

// Output is a buffer that may be read while it is written.
type Output struct {
	mu      sync.Mutex
	content bytes.Buffer
}

func (o *Output) Write(p []byte) (int, error) {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.content.Write(p)
}

func (o *Output) String() string {
	o.mu.Lock()
	defer o.mu.Unlock()
	return o.content.String()
}
