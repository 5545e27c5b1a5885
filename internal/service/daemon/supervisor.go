package daemon

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os/exec"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"syscall"
	"time"

	"github.com/dbft/dbft/internal/service/clusterfile"
)

const (
	// readyWait is how long Supervise waits for the running nodes to link up.
	readyWait = 30 * time.Second
	// stopWait is how long a child may take to stop before it is killed.
	stopWait = 15 * time.Second
)

// Supervisor runs the nodes of a cluster as child processes. It restarts none.
type Supervisor struct {
	children []*child
	// exited gets each child once, when its process has ended.
	exited  chan *child
	running int

	mu       sync.Mutex
	log      io.Writer
	stopping bool
}

type child struct {
	folder *clusterfile.Node
	cmd    *exec.Cmd
	// Closing stdin stops the child on every platform, and the parent's death closes it too.
	stdin io.Closer
	// serving is set once the child has printed its URL.
	serving atomic.Bool
	err     error
}

// ending says how the process has ended.
func (c *child) ending() string {
	if status, ok := c.cmd.ProcessState.Sys().(syscall.WaitStatus); ok && status.Signaled() && status.Signal() == syscall.SIGABRT {
		return "it crashed, with the stacks above; please report that"
	}
	return c.cmd.ProcessState.String()
}

// Supervise runs a command for each folder, copies what they log, and returns when all
// nodes are ready. A command must print a line when it serves, and stop when its stdin ends.
func Supervise(ctx context.Context, folders []*clusterfile.Node, log io.Writer, command func(dir string) *exec.Cmd) (*Supervisor, error) {
	s := &Supervisor{exited: make(chan *child, len(folders)), log: log}
	var err error
	for i := 0; i < len(folders) && err == nil; i++ {
		err = s.start(folders[i], command(folders[i].Dir))
	}
	if err == nil {
		err = s.awaitReady(ctx)
	}
	if err != nil {
		_ = s.Stop() // the first failure is the one to report
		return nil, err
	}
	return s, nil
}

func (s *Supervisor) start(folder *clusterfile.Node, cmd *exec.Cmd) error {
	stdin, inErr := cmd.StdinPipe()
	stdout, outErr := cmd.StdoutPipe()
	stderr, logErr := cmd.StderrPipe()
	if err := errors.Join(inErr, outErr, logErr); err != nil {
		return err
	}
	if err := cmd.Start(); err != nil {
		return err
	}
	c := &child{folder: folder, cmd: cmd, stdin: stdin}
	s.children = append(s.children, c)
	s.running++
	go func() { c.serving.Store(bufio.NewScanner(stdout).Scan()) }()
	go func() {
		s.copyLog(stderr)
		c.err = cmd.Wait()
		s.exited <- c
	}()
	return nil
}

// copyLog passes on whole lines. It drops the log of a cluster that is stopping, which is
// all about lost links, but not the error that a child ends with.
func (s *Supervisor) copyLog(stderr io.Reader) {
	for lines := bufio.NewReader(stderr); ; {
		line, err := lines.ReadString('\n')
		if err != nil {
			return
		}
		s.mu.Lock()
		if !s.stopping || !isLogRecord(line) {
			fmt.Fprint(s.log, line)
		}
		s.mu.Unlock()
	}
}

func isLogRecord(line string) bool {
	return strings.HasPrefix(line, "time=") || strings.HasPrefix(line, "{")
}

// Printf writes between the lines of the children's logs.
func (s *Supervisor) Printf(format string, args ...any) {
	s.mu.Lock()
	defer s.mu.Unlock()
	fmt.Fprintf(s.log, format, args...)
}

func (s *Supervisor) awaitReady(ctx context.Context) error {
	ticker := time.NewTicker(50 * time.Millisecond)
	defer ticker.Stop()
	deadline := time.Now().Add(readyWait)
	for _, c := range s.children {
		for !c.folder.IsRemoved() && !c.isReady(ctx) {
			select {
			case <-ctx.Done():
				return ctx.Err()
			case dead := <-s.exited:
				if s.running--; !s.reportRemoval(dead) {
					return fmt.Errorf("node %d did not start (%s), so the others were stopped", dead.folder.Self, dead.ending())
				}
			case <-ticker.C:
			}
			if c.serving.Load() && time.Now().After(deadline) {
				s.Printf("Node %d is not ready yet; `cluster status %s` says why.\n", c.folder.Self, c.folder.Dir)
				break
			}
		}
	}
	return nil
}

// reportRemoval says so if a child has ended because it is a member no longer.
func (s *Supervisor) reportRemoval(c *child) (isRemoved bool) {
	if isRemoved = c.folder.IsRemoved(); isRemoved {
		s.Printf("Node %d has been removed from the cluster, and has stopped for good.\n", c.folder.Self)
	}
	return isRemoved
}

// isReady asks only a child that serves: until then, the port may be another program's.
func (c *child) isReady(ctx context.Context) bool {
	if !c.serving.Load() {
		return false
	}
	node, err := dial(c.folder)
	if err != nil {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	status, err := node.Status(ctx)
	return err == nil && status.Ready
}

// PID returns a node's process id.
func (s *Supervisor) PID(node int) int { return s.children[node].cmd.Process.Pid }

// Wait reports the nodes that die, until the context ends and stops the rest, or none is left.
func (s *Supervisor) Wait(ctx context.Context) error {
	for s.running > 0 {
		select {
		case <-ctx.Done():
			return s.Stop()
		case c := <-s.exited:
			s.running--
			if ctx.Err() == nil && !s.reportRemoval(c) { // a terminal sends Ctrl-C to the children too
				s.Printf("Node %d has stopped (%s). Bring it back with `%s`.\n", c.folder.Self, c.ending(), c.folder.Command())
			}
		}
	}
	if ctx.Err() != nil || !slices.ContainsFunc(s.children, func(c *child) bool { return !c.folder.IsRemoved() }) {
		return nil
	}
	return errors.New("all nodes have stopped")
}

// Stop stops the nodes that still run, and returns the errors of those that fail at it.
func (s *Supervisor) Stop() error {
	s.mu.Lock()
	s.stopping = true
	s.mu.Unlock()
	for _, c := range s.children {
		_ = c.stdin.Close() // closed already if the child has ended
	}
	defer time.AfterFunc(stopWait, func() {
		for _, c := range s.children {
			_ = c.cmd.Process.Kill()
		}
	}).Stop()

	var failures []error
	for ; s.running > 0; s.running-- {
		if c := <-s.exited; c.err != nil && !c.folder.IsRemoved() {
			failures = append(failures, fmt.Errorf("node %d: %w", c.folder.Self, c.err))
		}
	}
	return errors.Join(failures...)
}
