package main

import (
	"context"
	"errors"
	"flag"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/anishathalye/porcupine"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/lab/faulty"
	"github.com/dbft/dbft/internal/test/harness"
)

var crashesFlag = flag.Int("crashes", 3, "crashes in each linearizability run")

func Example() {
	main()
	// Output:
	// member 0 writes red, member 3 reads red
	// member 1 writes green, member 3 reads green
	// member 2 writes blue, member 3 reads blue
}

func startForTest(t *testing.T, n int, option func(int, *dbft.Config)) (context.Context, *dbft.Local, []replica) {
	ctx, cancel := context.WithTimeout(t.Context(), 3*time.Minute)
	t.Cleanup(cancel)
	cluster, replicas, err := start(ctx, n, option)
	harness.Must(t, err)
	t.Cleanup(func() { harness.Must(t, cluster.Close()) })
	return ctx, cluster, replicas
}

// Seven members tolerate two faults: member 0 lies, and one more is down at a time.
func TestLinearizableWhileNodesCrashAndOneIsFaulty(t *testing.T) {
	behaviors, crashes := []faulty.Behavior{faulty.Equivocate, faulty.Flip}, *crashesFlag
	if testing.Short() {
		behaviors, crashes = behaviors[:1], 1
	}
	for _, behavior := range behaviors {
		t.Run(string(behavior), func(t *testing.T) { runWithCrashes(t, 7, crashes, behavior) })
	}
}

func runWithCrashes(t *testing.T, n, crashes int, behavior faulty.Behavior) {
	const clients, callsPerPhase = 5, 25
	seed := harness.Seed(t)

	var network *faulty.Network
	ctx, cluster, replicas := startForTest(t, n, func(i int, cfg *dbft.Config) {
		if i == 0 {
			network = faulty.Wrap(cfg.Network, faulty.New(faulty.Config{Members: faulty.First(n, 1, behavior), Seed: seed}))
		}
		cfg.Network, cfg.Dir = network, t.TempDir()
	})
	w := &workload{up: make([]atomic.Pointer[replica], n), completed: make(chan struct{})}
	for i := 1; i < n; i++ { // nobody trusts member 0
		w.up[i].Store(new(replicas[i]))
	}

	working, stop := context.WithCancel(ctx)
	var running sync.WaitGroup
	defer running.Wait()
	defer stop()
	for client := range uint64(clients) {
		running.Go(func() { w.client(working, t, rand.New(rand.NewPCG(seed, client))) })
	}

	random := rand.New(rand.NewPCG(seed, clients))
	for range crashes {
		victim := 1 + random.IntN(n-1)
		harness.Must(t, w.await(ctx, callsPerPhase))
		w.up[victim].Store(nil)
		harness.Must(t, cluster.Nodes[victim].Close())
		harness.Must(t, w.await(ctx, callsPerPhase))
		state := newState()
		harness.Must(t, cluster.Restart(ctx, victim, func(cfg *dbft.Config) { cfg.App, cfg.Existing = state, true }))
		back := replica{cluster.Nodes[victim], state}
		w.up[victim].Store(&back)
		// The member that is furthest behind is the likeliest to give a stale answer.
		harness.Must(t, w.get("0", func() (string, error) { return back.get(ctx, "0") }))
	}
	stop()
	running.Wait()
	if result := w.check(); result != porcupine.Ok {
		t.Fatalf("the history is %s: %v", result, w.ops)
	}
	t.Logf("%d calls are linearizable", len(w.ops))
}

// workload is clients that read and write a few keys at the members that are up.
type workload struct {
	history
	up        []atomic.Pointer[replica]
	values    atomic.Int64
	completed chan struct{}
}

func (w *workload) client(ctx context.Context, t *testing.T, random *rand.Rand) {
	for ctx.Err() == nil {
		r, key := w.up[random.IntN(len(w.up))].Load(), fmt.Sprint(random.IntN(3))
		var err error
		switch {
		case r == nil:
			continue
		case random.IntN(2) == 0:
			err = w.put(ctx, *r, key, fmt.Sprint(w.values.Add(1)))
		default:
			err = w.get(key, func() (string, error) { return r.get(ctx, key) })
		}
		if err == nil {
			select {
			case w.completed <- struct{}{}:
			default:
			}
		} else if ctx.Err() == nil && !errors.Is(err, dbft.ErrClosed) {
			t.Error(err)
			return
		}
	}
}

// await returns once the clients have completed at least this many more calls.
func (w *workload) await(ctx context.Context, calls int) error {
	for range calls {
		select {
		case <-w.completed:
		case <-ctx.Done():
			return fmt.Errorf("the store makes no progress: %w", ctx.Err())
		}
	}
	return nil
}

func TestAReadThatSkipsTheLogIsRejected(t *testing.T) {
	held, release := context.WithCancel(t.Context())
	defer release()
	ctx, _, replicas := startForTest(t, 4, func(i int, cfg *dbft.Config) {
		if store := cfg.App; i == 3 {
			cfg.App = harness.App{Do: func(b *dbft.Block) error { <-held.Done(); return store.Apply(b) }}
		}
	})
	slow := replicas[3]

	var stale, fresh history
	harness.Must(t, stale.put(ctx, replicas[0], "k", "first"))
	harness.Must(t, stale.get("k", func() (string, error) { return slow.state.peek("k"), nil }))
	if result := stale.check(); result != porcupine.Illegal {
		t.Errorf("the history with a stale read is %s: %v", result, stale.ops)
	}

	// In the same plight, get gives no answer rather than a stale one.
	harness.Must(t, fresh.put(ctx, replicas[0], "k", "second"))
	brief, cancel := context.WithTimeout(ctx, 200*time.Millisecond)
	defer cancel()
	if value, err := slow.get(brief, "k"); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("a member that has applied nothing answers %q, %v", value, err)
	}
	release()
	harness.Must(t, fresh.get("k", func() (string, error) { return slow.get(ctx, "k") }))
	if result := fresh.check(); result != porcupine.Ok {
		t.Errorf("the history with a proper read is %s: %v", result, fresh.ops)
	}
}

func TestAKeyCannotHoldTheSeparator(t *testing.T) {
	if err := (replica{}).put(t.Context(), "a=b", "c"); err == nil {
		t.Error("the write would have gone to key a")
	}
}

// call is a write of value, or a read that returned it.
type call struct {
	write      bool
	key, value string
}

// registers is the specification: each key holds what was last written to it.
var registers = porcupine.Model{
	Init: func() any { return "" },
	Step: func(held, input, _ any) (bool, any) {
		c := input.(call)
		return c.write || c.value == held, c.value
	},
	Partition: func(all []porcupine.Operation) [][]porcupine.Operation {
		byKey := make(map[string][]porcupine.Operation)
		for _, op := range all {
			key := op.Input.(call).key
			byKey[key] = append(byKey[key], op)
		}
		return slices.Collect(maps.Values(byKey))
	},
}

// history records calls. Its clock is a counter, so no two events tie.
type history struct {
	clock atomic.Int64

	mu  sync.Mutex
	ops []porcupine.Operation
}

func (h *history) put(ctx context.Context, r replica, key, value string) error {
	begin := h.clock.Add(1)
	err := r.put(ctx, key, value)
	end := h.clock.Add(1)
	if err != nil {
		end = math.MaxInt64 // it may yet take effect, at any time
	}
	h.add(call{true, key, value}, begin, end)
	return err
}

func (h *history) get(key string, read func() (string, error)) error {
	begin := h.clock.Add(1)
	value, err := read()
	if err == nil {
		h.add(call{false, key, value}, begin, h.clock.Add(1))
	}
	return err
}

func (h *history) add(c call, begin, end int64) {
	h.mu.Lock()
	defer h.mu.Unlock()
	h.ops = append(h.ops, porcupine.Operation{Input: c, Call: begin, Return: end})
}

func (h *history) check() porcupine.CheckResult {
	h.mu.Lock()
	defer h.mu.Unlock()
	return porcupine.CheckOperationsTimeout(registers, h.ops, time.Minute)
}
