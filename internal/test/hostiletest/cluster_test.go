package hostiletest

import (
	"context"
	"flag"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"slices"
	"strings"
	"sync"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/lab/faulty"
)

var (
	seedFlag = flag.Uint64("seed", 0, "the adversary's seed; 0 picks one")
	longFlag = flag.Bool("long", false, "run the heaviest attacks at n=7 too")
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// patience turns a hang into a failure. No test depends on how long it is.
const patience = 2 * time.Minute

func atEachSize(t *testing.T, test func(t *testing.T, n int)) {
	for _, n := range []int{4, 7} {
		if n == 4 || !testing.Short() {
			t.Run(fmt.Sprint("n=", n), func(t *testing.T) { test(t, n) })
		}
	}
}

// cluster is a running cluster whose first few members are faulty. Every block
// that a correct one commits is checked.
type cluster struct {
	*dbft.Local
	tb     testing.TB
	faults int
	twins  []*dbft.Node

	ledger *ledger
	taps   []*tap
	logs   *logCounter

	ctx     context.Context // ends with the test, or with the first violation as its cause
	fail    context.CancelCauseFunc
	workers sync.WaitGroup
}

type option = func(i int, cfg *dbft.Config)

func durable(tb testing.TB) option {
	return func(_ int, cfg *dbft.Config) { cfg.Dir = tb.TempDir() }
}

func tolerated(n int) int { return instance.Group{N: n}.T() }

func newAdversary(tb testing.TB, n int, b faulty.Behavior) *faulty.Adversary {
	seed := *seedFlag
	if seed == 0 {
		seed = rand.Uint64()
	}
	tb.Cleanup(func() {
		if tb.Failed() {
			tb.Logf("the adversary had -seed %d", seed)
		}
	})
	return faulty.New(faulty.Config{Members: faulty.First(n, tolerated(n), b), Seed: seed})
}

// start runs n members, of which t behave as b.
func start(tb testing.TB, n int, b faulty.Behavior, options ...option) *cluster {
	c := &cluster{tb: tb, logs: &logCounter{start: time.Now(), lines: map[string]int{}}}
	if b != faulty.Correct {
		c.faults = tolerated(n)
	}
	c.ctx, c.fail = context.WithCancelCause(context.Background())
	c.ledger = newLedger(n, c.faults)

	var network *faulty.Network
	var twins []dbft.Config
	var err error
	c.Local, err = dbft.StartLocal(c.ctx, n, append(options, func(i int, cfg *dbft.Config) {
		if i == 0 {
			network = faulty.Wrap(cfg.Network, newAdversary(tb, n, b))
		}
		c.taps = append(c.taps, newTap(cfg.Network))
		cfg.Network = network.Over(c.taps[i])
		if i >= c.faults {
			cfg.App, cfg.Logger = c.ledger.readers[i], c.logs.logger(i)
		} else if b == faulty.Twins {
			twins = append(twins, *cfg)
		}
	})...)
	c.check(err)
	tb.Cleanup(c.close)
	for _, cfg := range twins {
		cfg.Dir = ""
		twin, err := dbft.Start(c.ctx, cfg)
		c.check(err)
		c.twins = append(c.twins, twin)
	}
	c.await("links between the correct members", func() bool {
		return !slices.ContainsFunc(c.correct(), func(node *dbft.Node) bool {
			return slices.ContainsFunc(node.Status().Members[c.faults:], func(m dbft.MemberStatus) bool { return !m.Linked })
		})
	})
	return c
}

func (c *cluster) correct() []*dbft.Node { return c.Nodes[c.faults:] }

func (c *cluster) close() {
	for _, node := range c.correct() {
		st := node.Status()
		for k, m := range st.Members {
			if k >= c.faults && len(m.Faults) > 0 {
				c.tb.Errorf("node %d blames the correct node %d: %v", st.Self, k, m.Faults)
			}
		}
	}
	if err := context.Cause(c.ctx); err != nil {
		c.tb.Error(err)
	}
	c.fail(nil)
	c.workers.Wait()
	for _, twin := range c.twins {
		_ = twin.Close() // what befalls a faulty node does not matter
	}
	_ = c.Close()
	for i, node := range c.correct() {
		if err := node.Err(); err != nil {
			c.tb.Errorf("node %d: %v", c.faults+i, err)
		}
	}
}

func (c *cluster) check(err error) {
	c.tb.Helper()
	if err != nil {
		c.tb.Fatal(err)
	}
}

// await polls, since a status has no event to wait for.
func (c *cluster) await(what string, done func() bool) {
	c.tb.Helper()
	for deadline := time.Now().Add(patience); !done(); time.Sleep(10 * time.Millisecond) {
		if c.ctx.Err() != nil || c.ledger.err() != nil || time.Now().After(deadline) {
			c.tb.Fatalf("gave up waiting for %s; ledger: %v\n%s", what, c.ledger.err(), c.describe())
		}
	}
}

func (c *cluster) describe() string {
	var lines strings.Builder
	for _, node := range c.Nodes {
		st := node.Status()
		fmt.Fprintf(&lines, "node %d: height %d, pool %d, waiting %q, members %+v\n", st.Self, st.Height, st.PoolTxs, st.Waiting, st.Members)
	}
	return lines.String()
}

// sumOverFaulty adds up what each correct node's status says of each faulty member.
func (c *cluster) sumOverFaulty(count func(dbft.MemberStatus) uint64) (sum uint64) {
	for _, node := range c.correct() {
		members := node.Status().Members
		for _, m := range members[:min(c.faults, len(members))] {
			sum += count(m)
		}
	}
	return sum
}

func (c *cluster) blamed(kind instance.FaultKind) uint64 {
	return c.sumOverFaulty(func(m dbft.MemberStatus) uint64 { return m.Faults[string(kind)] })
}

// logCounter counts the lines that the correct nodes log, by their whole text but for the cause.
type logCounter struct {
	start time.Time
	mu    sync.Mutex
	lines map[string]int
}

func (l *logCounter) logger(node int) *slog.Logger {
	return slog.New(slog.NewTextHandler(l, &slog.HandlerOptions{ReplaceAttr: func(_ []string, a slog.Attr) slog.Attr {
		if a.Key == slog.TimeKey || a.Key == "cause" {
			return slog.Attr{}
		}
		return a
	}})).With("observer", node)
}

func (l *logCounter) Write(line []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.lines[string(line)]++
	return len(line), nil
}

// checkRate demands that some line has the text, and that none came more than once in ten seconds.
func (l *logCounter) checkRate(t *testing.T, text string) {
	t.Helper()
	l.mu.Lock()
	defer l.mu.Unlock()
	found, elapsed := false, time.Since(l.start)
	for line, count := range l.lines {
		found = found || strings.Contains(line, text)
		if count > 1+int(elapsed/(10*time.Second)) {
			t.Errorf("logged %d times in %v: %s", count, elapsed, line)
		}
	}
	if !found {
		t.Errorf("no line has %q: %v", text, l.lines)
	}
}
