package daemon

import (
	"bufio"
	"context"
	"errors"
	"fmt"
	"io"
	"os/exec"
	"strings"
	"sync"
	"time"

	"github.com/dbft/dbft/internal/service/clusterfile"
)

const (
	// readyWait is how long StartFamily waits for the running nodes to link up.
	readyWait = 30 * time.Second
	// stopWait is how long a child may take to stop before it is killed.
	stopWait = 15 * time.Second
)

// Family is a cluster whose nodes are child processes.
type Family struct {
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
	// lifeline is the child's stdin. Closing it stops the child on every platform, and
	// the parent's death closes it too.
	lifeline io.Closer
	// serving is closed once the child has printed its URL.
	serving chan struct{}
	err     error
}

// StartFamily runs a command for each folder, copies what they log, and returns when all
// nodes are ready. A command must print a line when it serves, and stop when its stdin ends.
func StartFamily(ctx context.Context, folders []*clusterfile.Node, log io.Writer, command func(dir string) *exec.Cmd) (*Family, error) {
	f := &Family{exited: make(chan *child, len(folders)), log: log}
	var err error
	for i := 0; i < len(folders) && err == nil; i++ {
		err = f.start(folders[i], command(folders[i].Dir))
	}
	if err == nil {
		err = f.awaitReady(ctx)
	}
	if err != nil {
		_ = f.Stop() // the first failure is the one to report
		return nil, err
	}
	return f, nil
}

func (f *Family) start(folder *clusterfile.Node, cmd *exec.Cmd) error {
	stdin, inErr := cmd.StdinPipe()
	stdout, outErr := cmd.StdoutPipe()
	stderr, logErr := cmd.StderrPipe()
	if err := errors.Join(inErr, outErr, logErr); err != nil {
		return err
	}
	if err := cmd.Start(); err != nil {
		return err
	}
	c := &child{folder: folder, cmd: cmd, lifeline: stdin, serving: make(chan struct{})}
	f.children = append(f.children, c)
	f.running++
	go func() {
		if bufio.NewScanner(stdout).Scan() {
			close(c.serving)
		}
	}()
	go func() {
		f.copyLog(stderr)
		c.err = cmd.Wait()
		f.exited <- c
	}()
	return nil
}

// copyLog passes on whole lines. It drops the log of a family that is stopping, which is
// all about lost links, but not a child's last words.
func (f *Family) copyLog(stderr io.Reader) {
	for lines := bufio.NewReader(stderr); ; {
		line, err := lines.ReadString('\n')
		if err != nil {
			return
		}
		f.mu.Lock()
		if !f.stopping || !isLogRecord(line) {
			fmt.Fprint(f.log, line)
		}
		f.mu.Unlock()
	}
}

func isLogRecord(line string) bool {
	return strings.HasPrefix(line, "time=") || strings.HasPrefix(line, "{")
}

// Printf writes between the lines of the children's logs.
func (f *Family) Printf(format string, args ...any) {
	f.mu.Lock()
	defer f.mu.Unlock()
	fmt.Fprintf(f.log, format, args...)
}

func (f *Family) awaitReady(ctx context.Context) error {
	ticker := time.NewTicker(50 * time.Millisecond)
	defer ticker.Stop()
	deadline := time.Now().Add(readyWait)
	for _, c := range f.children {
		for !c.isReady(ctx) {
			select {
			case <-ctx.Done():
				return ctx.Err()
			case dead := <-f.exited:
				f.running--
				return fmt.Errorf("node %d did not start (%v), so the others were stopped", dead.folder.Self, dead.cmd.ProcessState)
			case <-ticker.C:
			}
			if c.isServing() && time.Now().After(deadline) {
				f.Printf("Node %d is not ready yet; `cluster status %s` says why.\n", c.folder.Self, c.folder.Dir)
				break
			}
		}
	}
	return nil
}

func (c *child) isServing() bool {
	select {
	case <-c.serving:
		return true
	default:
		return false
	}
}

// isReady asks only a child that serves: until then, the port may be another program's.
func (c *child) isReady(ctx context.Context) bool {
	if !c.isServing() {
		return false
	}
	node, err := Dial(c.folder)
	if err != nil {
		return false
	}
	ctx, cancel := context.WithTimeout(ctx, 5*time.Second)
	defer cancel()
	status, err := node.Status(ctx)
	return err == nil && status.Ready
}

// PID returns a node's process id.
func (f *Family) PID(node int) int { return f.children[node].cmd.Process.Pid }

// Wait reports the nodes that die, until the context ends and stops the rest, or none is left.
func (f *Family) Wait(ctx context.Context) error {
	for f.running > 0 {
		select {
		case <-ctx.Done():
			return f.Stop()
		case c := <-f.exited:
			f.running--
			if ctx.Err() == nil { // a terminal sends Ctrl-C to the children too
				f.Printf("Node %d has stopped (%v). Bring it back with `cluster node %s`.\n", c.folder.Self, c.cmd.ProcessState, c.folder.Dir)
			}
		}
	}
	if ctx.Err() != nil {
		return nil
	}
	return errors.New("all nodes have stopped")
}

// Stop stops the nodes that still run, and returns the errors of those that fail at it.
func (f *Family) Stop() error {
	f.mu.Lock()
	f.stopping = true
	f.mu.Unlock()
	for _, c := range f.children {
		_ = c.lifeline.Close() // closed already if the child has ended
	}
	defer time.AfterFunc(stopWait, func() {
		for _, c := range f.children {
			_ = c.cmd.Process.Kill()
		}
	}).Stop()

	var failures []error
	for ; f.running > 0; f.running-- {
		if c := <-f.exited; c.err != nil {
			failures = append(failures, fmt.Errorf("node %d: %w", c.folder.Self, c.err))
		}
	}
	return errors.Join(failures...)
}
