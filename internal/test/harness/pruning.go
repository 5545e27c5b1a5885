package harness

import (
	"encoding/gob"
	"io"
	"os"
	"sync"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/lab/audit"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/store"
	"github.com/dbft/dbft/wire"
)

// Pruning says how a node of [Processes] prunes. The zero value keeps everything.
type Pruning struct {
	// State is the size of the application's snapshots. If any node prunes, all need the same, and not 0.
	Retain, State int64
	// Stalls holds a transfer up: the node's requests get out for the first few Pieces only.
	Stalls bool
	Pieces int
}

func (p Pruning) stall(network wire.Network) wire.Network {
	if !p.Stalls {
		return network
	}
	var mu sync.Mutex
	allowed := make(map[uint64]bool)
	return Interceptor{Network: network, OnSend: func(_ int, m wire.Message) (drop bool) {
		if m.Kind != message.GetSnapshot {
			return false
		}
		mu.Lock()
		defer mu.Unlock()
		if len(allowed) < p.Pieces {
			allowed[m.Slot.Number] = true
		}
		return !allowed[m.Slot.Number]
	}}
}

// recorder is a child's application. Its events stand for a state that it stores.
type recorder struct {
	height uint64
	state  int64
	events *gob.Encoder
}

func (r *recorder) Applied() uint64 { return r.height }

func (r *recorder) Apply(b *dbft.Block) error {
	e := event{Block: &audit.Block{Height: b.Height, Parent: b.Parent, Hash: b.Hash}}
	if r.height = b.Height; r.state > 0 {
		e.Txs = b.Txs
	}
	return r.events.Encode(e)
}

func (r *recorder) Snapshot() func(io.Writer) error { return ballast{r.state, r.height}.write }

func (r *recorder) Restore(height uint64, state io.Reader) error {
	if err := (ballast{r.state, height}).check(state); err != nil {
		return err
	}
	r.height = height
	return r.events.Encode(event{Restored: height})
}

// Wipe takes the data and the application's state of a node that is down.
func (c *Processes) Wipe(i int) {
	Must(c.t, os.RemoveAll(c.Dirs[i]))
	c.chain.Resume(i, 0)
}

// prunedFrom returns the log before a folder's first block, which must follow it.
func (c *Processes) prunedFrom(dir string) (log Log) {
	c.t.Helper()
	r, err := store.OpenReader(dir)
	Must(c.t, err)
	for height := range r.First() {
		log = append(log, c.applied[height]...)
	}
	if first := r.First(); first > 1 && first <= r.Height() {
		b, err := r.Block(first)
		if Must(c.t, err); b.Parent != c.chain.Hash(first-1) {
			c.t.Errorf("%s: block %d does not follow those that were applied", dir, first)
		}
	}
	return log
}
