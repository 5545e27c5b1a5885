package harness

import (
	"context"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"sync/atomic"
	"time"

	"github.com/dbft/dbft"
)

// clients submit distinct transactions to [Processes], and keep the receipts.
type clients struct {
	stopLoad func()
	// light has the clients rest between two transactions.
	light atomic.Bool

	mu       sync.Mutex
	receipts map[string]dbft.Receipt
	failures int
}

// Submit tries once, and keeps the receipt. The transaction is its own key, if keyed.
func (c *Processes) Submit(ctx context.Context, i int, data string, keyed bool) (dbft.Receipt, error) {
	tx := dbft.Tx{Data: []byte(data)}
	if keyed {
		tx.Key = data[:min(len(data), dbft.MaxTxKeySize)]
	}
	receipts, err := call[[]dbft.Receipt](ctx, &c.children[i], "Submit", tx)
	c.mu.Lock()
	defer c.mu.Unlock()
	if err != nil {
		c.failures++
		return dbft.Receipt{}, fmt.Errorf("node %d does not commit %.40q: %w", i, data, err)
	}
	c.receipts[data] = receipts[0]
	return receipts[0], nil
}

// Commit commits a new transaction through each of some running nodes at once.
// The name must not have been used with them before.
func (c *Processes) Commit(name string, members ...int) []dbft.Receipt {
	c.t.Helper()
	ctx := Patient(c.t)
	return AtOnce(c.t, members, func(_, i int) (dbft.Receipt, error) {
		return c.Submit(ctx, i, fmt.Sprintf("%s, via node %d", name, i), false)
	})
}

// StartLoad keeps four clients busy at each node, dead or alive, until Finish.
func (c *Processes) StartLoad(seed uint64) { c.StartClients(seed, 4) }

// StartClients is StartLoad with another number of clients for each node.
func (c *Processes) StartClients(seed uint64, each int) {
	var running sync.WaitGroup
	ctx, cancel := context.WithCancel(c.t.Context())
	for number := range each * len(c.children) {
		running.Go(func() { c.load(ctx, number, rand.New(rand.NewPCG(seed, uint64(number)))) })
	}
	c.stopLoad = func() { cancel(); running.Wait() }
	c.t.Cleanup(c.stopLoad)
}

// load is one client. Every other one uses keys, and turns to random nodes until it
// has a receipt. Some transactions are large, to take the store's way with two syncs.
func (c *Processes) load(ctx context.Context, number int, rng *rand.Rand) {
	n := len(c.children)
	keyed := number/n%2 == 0
	for count := 0; ctx.Err() == nil; count++ {
		for rest := rng.IntN(20 * n); rest > 0 && c.light.Load(); rest-- {
			time.Sleep(4 * pollInterval)
		}
		padding := 200
		if rng.IntN(20) == 0 {
			padding = 10_000
		}
		tx := fmt.Sprintf("client %d, transaction %d", number, count) + strings.Repeat(".", padding)
		for via := number % n; ctx.Err() == nil; via = rng.IntN(n) {
			_, err := c.Submit(ctx, via, tx, keyed)
			if err != nil {
				time.Sleep(pollInterval) // spares the CPU while nodes are down
			}
			if err == nil || !keyed {
				break
			}
		}
	}
}

// AwaitUnderLightLoad is AwaitStatus for what takes time and not work, such as a link's
// timeout. The cluster meanwhile gets about ten transactions a second, and then its full load again.
func (c *Processes) AwaitUnderLightLoad(i int, what string, met func(dbft.Status) bool) {
	c.t.Helper()
	c.light.Store(true)
	defer c.light.Store(false)
	c.AwaitStatus(i, what, met)
}

// Counts returns the numbers of receipts and of failed tries so far.
func (c *clients) Counts() (receipts, failures int) {
	c.mu.Lock()
	defer c.mu.Unlock()
	return len(c.receipts), c.failures
}

// CheckLogs holds data folders to all receipts so far, by [Log.Check]. For the blocks that
// are pruned, it takes what ended runs have applied.
func (c *Processes) CheckLogs(dirs ...string) {
	c.t.Helper()
	c.mu.Lock()
	defer c.mu.Unlock()
	for i, log := range ReadLogs(c.t, dirs...) {
		if err := append(c.prunedFrom(dirs[i]), log...).Check(c.receipts); err != nil {
			c.t.Errorf("%s: %v", dirs[i], err)
		}
	}
}

// Finish ends the load, lets all nodes reach one last block, kills them, and checks their logs.
func (c *Processes) Finish() {
	c.t.Helper()
	if c.stopLoad != nil {
		c.stopLoad()
	}
	c.Commit("after the load", c.All...) // and so after all that each node has taken
	last := c.Commit("the end", c.All[0])[0]
	for _, i := range c.All {
		c.AwaitStatus(i, "each node has the last block", func(s dbft.Status) bool { return s.Height >= last.Height })
	}
	c.Kill(c.All...)
	var dirs []string
	for _, i := range c.All {
		dirs = append(dirs, c.Dirs[i])
	}
	c.CheckLogs(dirs...)
}
