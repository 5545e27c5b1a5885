package harness

import (
	"bytes"
	"context"
	"encoding/gob"
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"net/rpc"
	"os"
	"os/exec"
	"path/filepath"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/lab/audit"
)

// Processes is a cluster of durable nodes, each the test binary again, whose TestMain
// must call [Main]. Submit is safe for concurrent use, and the other methods are for
// the test's goroutine.
type Processes struct {
	// All lists the present members' numbers. Dirs has the data folders, also of former and future members.
	All  []int
	Dirs []string
	// Pruning is for each node's next start.
	Pruning []Pruning

	clients
	t        testing.TB
	launch   func(i int, cmd *exec.Cmd) error
	members  []dbft.Member // by number
	founding Founding
	children []child
	chain    audit.Chain
	applied  map[uint64]Log // by ended runs, if they may prune
}

type child struct {
	key     dbft.PrivateKey
	events  string
	votes   Votes
	process *Process
	// invitation is nil for a founder.
	invitation *dbft.Epoch
	isLeaving  bool // a member has been asked to approve its removal
	// calls is nil while the node is down.
	calls atomic.Pointer[rpc.Client]
}

// StartProcesses starts n nodes on loopback.
func StartProcesses(t testing.TB, n int) *Processes { return StartFounders(t, Founding{Founders: n}) }

// Founding describes a cluster with room for newcomers, whose numbers follow the founders'.
type Founding struct{ Founders, Newcomers, Pipeline int }

// StartFounders is StartProcesses for a cluster whose members change.
func StartFounders(t testing.TB, f Founding) *Processes {
	port := FreePorts(t, f.Founders+f.Newcomers)
	return f.launch(t, func(i int) string { return fmt.Sprint("127.0.0.1:", port+i) },
		func(_ int, cmd *exec.Cmd) error { return cmd.Start() })
}

// LaunchProcesses starts n nodes at some addresses, by a function that chooses where they run.
func LaunchProcesses(t testing.TB, n int, address func(i int) string, launch func(i int, cmd *exec.Cmd) error) *Processes {
	return Founding{Founders: n}.launch(t, address, launch)
}

func (f Founding) launch(t testing.TB, address func(i int) string, launch func(i int, cmd *exec.Cmd) error) *Processes {
	n := f.Founders + f.Newcomers
	c := &Processes{
		All: Range(0, f.Founders), t: t, launch: launch, founding: f,
		children: make([]child, n), Pruning: make([]Pruning, n), applied: make(map[uint64]Log),
	}
	for i := range n {
		dir, key := t.TempDir(), dbft.GenerateKey()
		c.children[i].key, c.children[i].events = key, filepath.Join(dir, "events")
		c.Dirs, c.members = append(c.Dirs, filepath.Join(dir, "data")), append(c.members, dbft.Member{Address: address(i), Key: key.Public()})
	}
	for _, i := range c.All {
		c.createData(i)
	}
	c.receipts = make(map[string]dbft.Receipt)
	c.Start(c.All...)
	return c
}

func (c *Processes) founders() []dbft.Member { return c.members[:c.founding.Founders] }

func (c *Processes) createData(i int) {
	child := &c.children[i]
	Must(c.t, dbft.CreateData(dbft.Config{
		Members: c.founders(), Pipeline: c.founding.Pipeline, Invitation: child.invitation, Key: child.key, Dir: c.Dirs[i],
	}))
}

// Process is that of a running node.
func (c *Processes) Process(i int) *Process { return c.children[i].process }

// Start starts nodes, and does not wait for them.
func (c *Processes) Start(members ...int) {
	for _, i := range members {
		c.start(i, false)
	}
}

// Rejoin starts a node that has lost its data. It must not vote at or below any
// height where it has voted.
func (c *Processes) Rejoin(i int) {
	votes := &c.children[i].votes
	votes.lost = votes.highest
	c.start(i, true)
}

func (c *Processes) start(i int, rejoin bool) {
	child := &c.children[i]
	encoded, err := json.Marshal(spec{c.founders(), c.founding.Pipeline, child.invitation, child.key.Export(), c.Dirs[i], child.events, c.chain.Height(i), rejoin, c.Pruning[i]})
	Must(c.t, errors.Join(err, os.WriteFile(child.events, nil, 0o600)))
	binary, err := os.Executable()
	Must(c.t, err)
	cmd := exec.Command(binary)
	// There are many more nodes than cores, and threads that look for work only take from the others.
	cmd.Args[0], cmd.Env = fmt.Sprint("node ", i), append(os.Environ(), "GOMAXPROCS=1", "GOGC=400", specVariable+"="+string(encoded))
	answers, err := cmd.StdoutPipe()
	Must(c.t, err)
	child.process = startProcess(c.t, cmd, func() error { return c.launch(i, cmd) })
	child.calls.Store(rpc.NewClient(duplex{answers, child.process.Stdin}))
	c.t.Cleanup(func() {
		if child.calls.Load() != nil {
			status, err := c.Status(i)
			c.t.Logf("node %d still runs: %+v (%v)", i, status, err)
			c.Kill(i)
		}
	})
}

// Kill is [Kill] for nodes, which may have ended only because they were removed.
func (c *Processes) Kill(members ...int) {
	c.t.Helper()
	for _, i := range members {
		_ = c.Process(i).Kill() // its exit status tells
	}
	for _, i := range members {
		if c.Process(i).Wait() < 0 {
			c.checkRun(i)
		} else if c.AwaitRemoved(i); !c.children[i].isLeaving {
			c.t.Fatalf("node %d has ended as if it were removed", i)
		}
	}
}

// AwaitFailure expects a node to end by itself, with an error that has all these words.
func (c *Processes) AwaitFailure(i int, words ...string) {
	c.t.Helper()
	status, out := c.Process(i).Wait(), strings.TrimSpace(c.Process(i).Stderr.String())
	c.checkRun(i)
	for _, word := range words {
		if lastLine := out[strings.LastIndexByte(out, '\n')+1:]; status != 1 || !strings.Contains(lastLine, word) {
			c.t.Fatalf("node %d ends with status %d and %q; want an error with %q", i, status, lastLine, word)
		}
	}
}

// checkRun checks what a node that has ended has logged, voted and applied.
func (c *Processes) checkRun(i int) {
	c.t.Helper()
	child := &c.children[i]
	child.calls.Store(nil)
	for line := range strings.Lines(child.process.Stderr.String()) {
		// No member is faulty, and a killed process has no exit status to tell of a race.
		if strings.Contains(line, " fault=") || strings.Contains(line, "DATA RACE") {
			c.t.Errorf("node %d: %s", i, line)
		}
	}
	events, err := os.ReadFile(child.events)
	if err := errors.Join(err, c.checkEvents(i, events)); err != nil {
		c.t.Fatalf("node %d: %v", i, err)
	}
}

func (c *Processes) checkEvents(i int, events []byte) (err error) {
	for decoder := gob.NewDecoder(bytes.NewReader(events)); err == nil; {
		var e event
		switch err = decoder.Decode(&e); {
		case errors.Is(err, io.EOF), errors.Is(err, io.ErrUnexpectedEOF): // an unfinished event did not happen
			return nil
		case e.Vote != nil:
			err = c.children[i].votes.Add(*e.Vote)
		case e.Block != nil:
			err = c.chain.Extend(i, *e.Block)
			c.applied[e.Block.Height] = Log{}.add(e.Block.Height, e.Block.Hash, e.Txs)
		case e.Restored > 0:
			c.chain.Resume(i, e.Restored)
		}
	}
	return err
}

// RepeatedVotes counts the votes that ended runs have sent again from their journals.
func (c *Processes) RepeatedVotes() (count int) {
	for i := range c.children {
		count += c.children[i].votes.repeated
	}
	return count
}

func call[Answer, Arg any](ctx context.Context, node *child, method string, arg Arg) (none Answer, err error) {
	calls := node.calls.Load()
	if calls == nil {
		return none, errors.New("the node is down")
	}
	var answer Answer
	done := make(chan error, 1)
	// Even sending blocks while the process is stopped.
	go func() { done <- calls.Call("node."+method, arg, &answer) }()
	select {
	case err := <-done:
		return answer, err
	case <-ctx.Done():
		return none, ctx.Err()
	}
}

// Status asks a node for its status.
func (c *Processes) Status(i int) (dbft.Status, error) {
	ctx, cancel := context.WithTimeout(context.Background(), Patience)
	defer cancel()
	return call[dbft.Status](ctx, &c.children[i], "Status", struct{}{})
}

// AwaitStatus waits until a node's status meets a condition.
func (c *Processes) AwaitStatus(i int, what string, met func(dbft.Status) bool) {
	c.t.Helper()
	Eventually(c.t, what, func() bool {
		status, err := c.Status(i)
		Must(c.t, err)
		return met(status)
	})
}
