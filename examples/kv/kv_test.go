package main

import (
	"bytes"
	"context"
	"errors"
	"flag"
	"fmt"
	"maps"
	"math"
	"math/rand/v2"
	"slices"
	"strings"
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
	// member 0 replaces "" with "red", member 3 reads "red"
	// member 1 replaces "red" with "green", member 3 reads "green"
	// member 2 replaces "green" with "blue", member 3 reads "blue"
	// member 3 replaces "green" with "blue", member 3 reads "blue"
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
// They keep so few blocks that one which comes back needs a snapshot.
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
		cfg.Network, cfg.Dir, cfg.Retain = network, t.TempDir(), 1<<10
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
		harness.Must(t, w.get("0", func() (entry, error) { return back.get(ctx, "0") }))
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
			err = w.get(key, func() (entry, error) { return r.get(ctx, key) })
		}
		if err == nil {
			select {
			case w.completed <- struct{}{}:
			default:
			}
		} else if ctx.Err() == nil && !errors.Is(err, dbft.ErrClosed) && !errors.Is(err, dbft.ErrUnknownOutcome) && !errors.Is(err, dbft.ErrNoResult) {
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

func TestAReadThatSkipsTheBarrierIsRejected(t *testing.T) {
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
	harness.Must(t, stale.get("k", func() (entry, error) { return slow.state.peek("k"), nil }))
	if result := stale.check(); result != porcupine.Illegal {
		t.Errorf("the history with a stale read is %s: %v", result, stale.ops)
	}

	// In the same plight, get gives no answer rather than a stale one.
	harness.Must(t, fresh.put(ctx, replicas[0], "l", "second"))
	brief, cancel := context.WithTimeout(ctx, 200*time.Millisecond)
	defer cancel()
	if value, err := slow.get(brief, "l"); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("a member that has applied nothing answers %v, %v", value, err)
	}
	release()
	harness.Must(t, fresh.get("l", func() (entry, error) { return slow.get(ctx, "l") }))
	if result := fresh.check(); result != porcupine.Ok {
		t.Errorf("the history with a proper read is %s: %v", result, fresh.ops)
	}
}

func TestAKeyCannotHoldTheSeparator(t *testing.T) {
	if _, err := (replica{}).put(t.Context(), "", "a=b", "c"); err == nil {
		t.Error("the write would have gone to key a")
	}
}

func TestBadWritesAreRefusedWithAReason(t *testing.T) {
	ctx, _, replicas := startForTest(t, 1, func(int, *dbft.Config) {})
	r, began := replicas[0], time.Now().Truncate(time.Second)
	if _, err := r.put(ctx, "", "k", "\xff"); !errors.Is(err, dbft.ErrInvalid) || !strings.Contains(err.Error(), "UTF-8") {
		t.Errorf("a value that is no text: %v", err)
	}
	harness.AtOnce(t, harness.Range(0, maxKeys), func(_, key int) (string, error) { return r.put(ctx, "", fmt.Sprint(key), "v") })
	if _, err := r.put(ctx, "", "one more", "v"); !errors.Is(err, errFull) {
		t.Errorf("a new key in a full store: %v", err)
	}
	if old, err := r.put(ctx, "", "0", "w"); old != "v" || err != nil || r.state.peek("0").Written.Before(began) {
		t.Errorf("an old key in a full store: %q, %v, %v", old, err, r.state.peek("0"))
	}
}

func TestASnapshotRestoresTheStateAndItsHash(t *testing.T) {
	from, to := newState(), newState()
	harness.Must(t, from.Apply(&dbft.Block{Time: time.Unix(1, 0).UTC(), Txs: [][]byte{[]byte("a=1"), []byte("b=2")}}))
	harness.Must(t, to.Apply(&dbft.Block{Txs: [][]byte{[]byte("c=3")}}))
	if from.StateHash() == to.StateHash() {
		t.Error("different states have one hash")
	}
	var snapshot bytes.Buffer
	harness.Must(t, from.Snapshot()(&snapshot))
	harness.Must(t, to.Restore(1, &snapshot))
	if !maps.Equal(from.data, to.data) || from.StateHash() != to.StateHash() {
		t.Errorf("%v is restored as %v", from.data, to.data)
	}
}

// call is a write of value, or a read that returned it.
type call struct {
	write      bool
	key, value string
	// old is what a write has replaced, or nil if it had no answer.
	old *string
}

// registers is the specification: each key holds what was last written to it.
var registers = porcupine.Model{
	Init: func() any { return "" },
	Step: func(held, input, _ any) (bool, any) {
		c := input.(call)
		if c.write {
			return c.old == nil || *c.old == held, c.value
		}
		return c.value == held, c.value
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
	old, err := r.put(ctx, fmt.Sprint(begin), key, value)
	c, end := call{true, key, value, &old}, h.clock.Add(1)
	if err != nil {
		c.old, end = nil, math.MaxInt64 // it may yet take effect, at any time
	}
	h.add(c, begin, end)
	return err
}

func (h *history) get(key string, read func() (entry, error)) error {
	begin := h.clock.Add(1)
	got, err := read()
	if err == nil {
		h.add(call{key: key, value: got.Value}, begin, h.clock.Add(1))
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
