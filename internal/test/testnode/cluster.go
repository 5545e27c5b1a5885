package testnode

import (
	"context"
	"encoding/json"
	"errors"
	"fmt"
	"io/fs"
	"net/rpc"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/dbft/dbft"
)

// Cluster is a process for each node. Submit is safe for concurrent use, and the
// other methods are for the test's goroutine.
type Cluster struct {
	// Launch starts node i's process. A test may replace it, to choose where.
	Launch func(i int, cmd *exec.Cmd) error

	t       testing.TB
	members []dbft.Member
	nodes   []*member
}

type member struct {
	key     dbft.PrivateKey
	dir     string
	history history
	running atomic.Pointer[process]
}

func (m *member) path(name string) string { return filepath.Join(m.dir, name) }

// The names in a member's folder.
const dataName, diaryName, outputName = "data", "diary", "output"

type process struct {
	cmd    *exec.Cmd
	client *rpc.Client
	exited chan struct{}
}

// New makes a member and its data folder for each address, and starts none.
func New(t testing.TB, addresses []string) *Cluster {
	c := &Cluster{t: t, Launch: func(_ int, cmd *exec.Cmd) error { return cmd.Start() }}
	for _, address := range addresses {
		m := &member{key: dbft.GenerateKey(), dir: t.TempDir()}
		c.nodes, c.members = append(c.nodes, m), append(c.members, dbft.Member{Address: address, Key: m.key.Public()})
	}
	for i, m := range c.nodes {
		Must(t, dbft.CreateData(dbft.Config{Members: c.members, Key: m.key, Dir: c.DataDir(i)}))
	}
	t.Cleanup(c.cleanUp)
	return c
}

func (c *Cluster) cleanUp() {
	for i, m := range c.nodes {
		if p := m.running.Load(); p != nil {
			if c.t.Failed() {
				status, err := c.Status(i)
				c.t.Logf("node %d: %+v (%v)", i, status, err)
			}
			_ = p.cmd.Process.Kill() // it may have ended by itself
			<-p.exited
		}
		if out := c.output(i); c.t.Failed() {
			c.t.Logf("the end of node %d's output:\n%s", i, out[max(len(out)-2000, 0):])
		}
	}
}

// All lists the members' numbers.
func (c *Cluster) All() (all []int) {
	for i := range c.nodes {
		all = append(all, i)
	}
	return all
}

// DataDir is a node's data folder.
func (c *Cluster) DataDir(i int) string { return c.nodes[i].path(dataName) }

// Process is that of a running node.
func (c *Cluster) Process(i int) *os.Process { return c.nodes[i].running.Load().cmd.Process }

// output is all that a node has logged, in all its lives.
func (c *Cluster) output(i int) string {
	out, _ := os.ReadFile(c.nodes[i].path(outputName)) // there is none before the first start
	return string(out)
}

// Start starts nodes, and does not wait for them.
func (c *Cluster) Start(nodes ...int) {
	for _, i := range nodes {
		c.start(i, false)
	}
}

// Rejoin starts a node that has lost its data. From now on, it must not vote at
// or below any height where it has voted.
func (c *Cluster) Rejoin(i int) {
	h := &c.nodes[i].history
	h.forgotten = h.highestVote
	c.start(i, true)
}

func (c *Cluster) start(i int, rejoin bool) {
	m := c.nodes[i]
	encoded, err := json.Marshal(spec{c.members, m.key.Export(), c.DataDir(i), m.path(diaryName), m.history.applied, rejoin})
	Must(c.t, err)
	binary, err := os.Executable()
	Must(c.t, err)
	output, err := os.OpenFile(m.path(outputName), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	Must(c.t, err)
	defer output.Close()

	cmd := exec.Command(binary)
	cmd.Env, cmd.Stderr = append(os.Environ(), specVariable+"="+string(encoded)), output
	calls, err := cmd.StdinPipe()
	Must(c.t, err)
	answers, err := cmd.StdoutPipe()
	Must(c.t, err)
	Must(c.t, c.Launch(i, cmd))
	p := &process{cmd, rpc.NewClient(duplex{answers, calls}), make(chan struct{})}
	go func() {
		_ = cmd.Wait() // ProcessState has the outcome
		close(p.exited)
	}()
	m.running.Store(p)
}

// Kill ends nodes at the same moment, with SIGKILL. None may have ended by itself.
func (c *Cluster) Kill(nodes ...int) {
	c.t.Helper()
	for _, i := range nodes {
		if err := c.Process(i).Kill(); err != nil {
			c.t.Fatalf("node %d: %v", i, err)
		}
	}
	for _, i := range nodes {
		c.awaitExit(i)
	}
}

// AwaitFailure expects a node to end by itself, with an error that has all these words.
func (c *Cluster) AwaitFailure(i int, words ...string) {
	c.t.Helper()
	state := c.awaitExit(i)
	out := strings.TrimSpace(c.output(i))
	lastLine := out[strings.LastIndexByte(out, '\n')+1:]
	for _, word := range words {
		if state.ExitCode() != 1 || !strings.Contains(lastLine, word) {
			c.t.Fatalf("node %d ends with %v and %q; want an error with %q", i, state, lastLine, word)
		}
	}
}

// awaitExit waits for the end of a node's life, and checks its diary.
func (c *Cluster) awaitExit(i int) *os.ProcessState {
	c.t.Helper()
	m := c.nodes[i]
	p := m.running.Load()
	select {
	case <-p.exited:
	case <-Patient(c.t).Done():
		c.t.Fatalf("node %d does not stop", i)
	}
	m.running.Store(nil)
	diary, err := os.ReadFile(m.path(diaryName))
	if !errors.Is(err, fs.ErrNotExist) { // else it was killed before it began
		if err := errors.Join(err, m.history.add(string(diary)), os.Remove(m.path(diaryName))); err != nil {
			c.t.Fatalf("node %d: %v", i, err)
		}
	}
	return p.cmd.ProcessState
}

// RepeatedVotes counts the votes that ended lives have sent again from their journals.
func (c *Cluster) RepeatedVotes() (count int) {
	for _, m := range c.nodes {
		count += m.history.repeated
	}
	return count
}

func call[Answer any](ctx context.Context, m *member, method string, arg any) (none Answer, err error) {
	p := m.running.Load()
	if p == nil {
		return none, errors.New("the node is down")
	}
	var answer Answer
	done := make(chan error, 1)
	// Even sending blocks while the process is stopped.
	go func() { done <- p.client.Call("node."+method, arg, &answer) }()
	select {
	case err := <-done:
		return answer, err
	case <-ctx.Done():
		return none, ctx.Err()
	}
}

// Submit tries once to commit a transaction through a node.
func (c *Cluster) Submit(ctx context.Context, i int, tx dbft.Tx) (dbft.Receipt, error) {
	return call[dbft.Receipt](ctx, c.nodes[i], "Submit", tx)
}

// Status asks a node for its status.
func (c *Cluster) Status(i int) (dbft.Status, error) {
	ctx, cancel := context.WithTimeout(context.Background(), patience)
	defer cancel()
	return call[dbft.Status](ctx, c.nodes[i], "Status", struct{}{})
}

// Await waits until a node's status meets a condition, and returns it.
func (c *Cluster) Await(i int, what string, met func(dbft.Status) bool) (status dbft.Status) {
	c.t.Helper()
	Eventually(c.t, func() (err error) {
		status, err = c.Status(i)
		Must(c.t, err)
		if !met(status) {
			return fmt.Errorf("node %d: want %s", i, what)
		}
		return nil
	})
	return status
}
