package testnode

import (
	"context"
	"fmt"
	"math/rand/v2"
	"strings"
	"sync"
	"time"

	"github.com/dbft/dbft"
)

// Clients submit distinct transactions to a cluster, and keep the receipts.
type Clients struct {
	cluster *Cluster
	ctx     context.Context
	cancel  context.CancelFunc
	running sync.WaitGroup

	mu       sync.Mutex
	receipts map[string]dbft.Receipt
	failures int
}

// NewClients returns clients that are idle.
func NewClients(c *Cluster) *Clients {
	l := &Clients{cluster: c, receipts: make(map[string]dbft.Receipt)}
	l.ctx, l.cancel = context.WithCancel(context.Background())
	c.t.Cleanup(func() {
		l.cancel()
		l.running.Wait()
	})
	return l
}

// Submit tries once, and keeps the receipt. The transaction is its own key, if keyed.
func (l *Clients) Submit(ctx context.Context, i int, data string, keyed bool) (dbft.Receipt, error) {
	tx := dbft.Tx{Data: []byte(data)}
	if keyed {
		tx.Key = data[:min(len(data), dbft.MaxTxKeySize)]
	}
	receipt, err := l.cluster.Submit(ctx, i, tx)
	l.mu.Lock()
	defer l.mu.Unlock()
	if err == nil {
		l.receipts[data] = receipt
	} else {
		l.failures++
	}
	return receipt, err
}

// Commit commits a new transaction through each of some running nodes at once.
// The name must not have been used with them before.
func (l *Clients) Commit(name string, nodes ...int) {
	l.cluster.t.Helper()
	ctx, errs := Patient(l.cluster.t), make([]error, len(nodes))
	var submitting sync.WaitGroup
	for k, i := range nodes {
		submitting.Go(func() { _, errs[k] = l.Submit(ctx, i, fmt.Sprintf("%s, via node %d", name, i), false) })
	}
	submitting.Wait()
	for k, err := range errs {
		if err != nil {
			l.cluster.t.Fatalf("%s: node %d does not commit: %v", name, nodes[k], err)
		}
	}
}

// StartLoad keeps four clients busy at each node, dead or alive, until Finish.
func (l *Clients) StartLoad(seed uint64) {
	for number := range 4 * len(l.cluster.nodes) {
		l.running.Go(func() { l.load(number, rand.New(rand.NewPCG(seed, uint64(number)))) })
	}
}

// load is one client. Every other one uses keys, and turns to random nodes until it
// has a receipt. Some transactions are large, to take the store's way with two syncs.
func (l *Clients) load(number int, rng *rand.Rand) {
	n := len(l.cluster.nodes)
	keyed := number/n%2 == 0
	for count := 0; l.ctx.Err() == nil; count++ {
		padding := 200
		if rng.IntN(20) == 0 {
			padding = 10_000
		}
		tx := fmt.Sprintf("client %d, transaction %d", number, count) + strings.Repeat(".", padding)
		for via := number % n; l.ctx.Err() == nil; via = rng.IntN(n) {
			_, err := l.Submit(l.ctx, via, tx, keyed)
			if err != nil {
				time.Sleep(pollInterval) // spares the CPU while nodes are down
			}
			if err == nil || !keyed {
				break
			}
		}
	}
}

// Counts returns the numbers of receipts and of failed tries so far.
func (l *Clients) Counts() (receipts, failures int) {
	l.mu.Lock()
	defer l.mu.Unlock()
	return len(l.receipts), l.failures
}

// CheckLog makes sure that a node's disk holds every transaction with a receipt
// where that says, and none twice.
func (l *Clients) CheckLog(i int) {
	t := l.cluster.t
	t.Helper()
	l.mu.Lock()
	defer l.mu.Unlock()
	if err := checkLog(ReadLog(t, l.cluster.DataDir(i)), l.receipts); err != nil {
		t.Errorf("node %d: %v", i, err)
	}
}

// Finish ends the load, lets all nodes reach one last block, and kills them. Since
// a receipt names its block's hash, logs that pass CheckLog are the same chain.
func (l *Clients) Finish() {
	c := l.cluster
	c.t.Helper()
	l.cancel()
	l.running.Wait()
	l.Commit("after the load", c.All()...) // and so after all that each node has taken
	last, err := l.Submit(Patient(c.t), 0, "the end", false)
	Must(c.t, err)
	for i := range c.nodes {
		c.Await(i, "the last block", func(s dbft.Status) bool { return s.Height >= last.Height })
	}
	c.Kill(c.All()...)
	for i := range c.nodes {
		l.CheckLog(i)
		for line := range strings.Lines(c.output(i)) {
			// No member is faulty, and a killed process has no exit status to tell of a race.
			if strings.Contains(line, " fault=") || strings.Contains(line, "DATA RACE") {
				c.t.Errorf("node %d: %s", i, line)
			}
		}
	}
}
