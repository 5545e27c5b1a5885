package actors_test

import (
	"errors"
	"math/rand/v2"
	"slices"
	"sync"
	"testing"

	"github.com/dbft/dbft/actors"
	"github.com/dbft/dbft/internal/lab/simdisk"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/store"
	"github.com/dbft/dbft/internal/test/harness"
	"github.com/dbft/dbft/wire"
)

// durable is a member on a simulated disk, and what it has told the others.
type durable struct {
	*cluster
	self int
	disk *simdisk.Disk

	sending sync.Mutex
	votes   map[harness.Vote]int // with the size of each one's batch
	claimed uint64               // the highest committed height
}

func startOnDisks(t *testing.T, seed uint64) (c *cluster, members []*durable) {
	c = newCluster(t)
	for i := range c.nodes {
		members = append(members, &durable{cluster: c, self: i, disk: simdisk.New(seed), votes: make(map[harness.Vote]int)})
		members[i].boot()
	}
	return c, members
}

func (d *durable) open() *store.Disk {
	st, err := store.Open("data", store.Options{Identity: d.members.Identity(), Self: d.self, Create: true, FS: d.disk, SegmentSize: 64 << 10})
	must(d.t, err)
	return st
}

func (d *durable) boot() {
	d.start(d.self, func(cfg *actors.Config) {
		cfg.Store, cfg.Network = d.open(), harness.Interceptor{Network: cfg.Network, OnSend: d.note}
	})
}

func (d *durable) note(_ int, m wire.Message) (drop bool) {
	d.sending.Lock()
	defer d.sending.Unlock()
	if vote, ok := harness.VoteOf(m); ok {
		d.votes[vote] = max(d.votes[vote], len(m.Payload))
	} else if m.Kind == wire.Status || m.Kind == wire.Starving {
		d.claimed = max(d.claimed, m.Slot.Number)
	}
	return false
}

// checkStored makes sure that a store holds all that was sent, and returns the
// number of votes that it compared. The member must have stopped.
func (d *durable) checkStored(st store.Store) (compared int) {
	if st.Height() < d.claimed {
		d.t.Fatalf("the node claimed height %d, and has %d on disk", d.claimed, st.Height())
	}
	stored, marks := st.Recovered()
	for sent := range d.votes {
		if marks.Retired(sent.Slot, sent.Index) {
			continue
		}
		if compared++; !slices.ContainsFunc(stored, func(m wire.Message) bool { vote, _ := harness.VoteOf(m); return vote == sent }) {
			d.t.Fatalf("the node sent a vote that is not on its disk: %+v", sent)
		}
	}
	return compared
}

func TestFailingDiskStopsTheNodeBeforeItSpeaks(t *testing.T) {
	const seed = 1
	rng := rand.New(rand.NewPCG(seed, 0))
	c, members := startOnDisks(t, seed)
	compared := 0
	for round := range harness.Scaled(30, 10) {
		disk, cause := members[0].disk, simdisk.ErrIO
		if round%2 == 0 {
			disk.FailAfter(rng.IntN(100))
		} else {
			disk.SetCapacity(disk.Used() + rng.Int64N(100_000))
			cause = simdisk.ErrFull
		}
		var last chain.Position
		for {
			at, err := c.commit(0, make([]byte, 100<<rng.IntN(9)))
			if err != nil {
				break
			}
			last = at
		}
		if err := c.nodes[0].Err(); !errors.Is(err, cause) {
			t.Fatalf("seed %d, round %d: the node stopped with %v, want %v", seed, round, err, cause)
		}

		disk.Crash()
		disk.SetCapacity(0)
		st := members[0].open()
		compared += members[0].checkStored(st)
		if last.Height > 0 {
			if hashes, err := st.Hashes(last.Height, 1); err != nil || hashes[0] != last.Block {
				t.Fatalf("seed %d, round %d: the block of the last receipt is not on disk: %v", seed, round, err)
			}
		}
		must(t, errors.Join(st.Check(), st.Close()))

		members[0].boot()
		for i := range members {
			if _, err := c.commit(i, []byte("the cluster goes on")); err != nil {
				t.Fatalf("seed %d, round %d: node %d: %v", seed, round, i, err)
			}
		}
	}
	if compared == 0 {
		t.Error("no vote was live at any failure")
	}
	for i, node := range c.nodes {
		for k, peer := range node.Status().Peers {
			if len(peer.Faults) > 0 {
				t.Errorf("node %d blames node %d: %v", i, k, peer.Faults)
			}
		}
	}
}

// A batch passes through an INIT, an ECHO and a block, and must not be written with each.
func TestNodeWritesEachBatchOnce(t *testing.T) {
	c, members := startOnDisks(t, 1)
	for i := range 2 * len(members) {
		_, err := c.commit(i%len(members), make([]byte, 500_000))
		must(t, err)
	}
	var proposed int64
	for i, m := range members {
		must(t, c.nodes[i].Close())
		for _, size := range m.votes {
			proposed += int64(size)
		}
	}
	for i, m := range members {
		if written := m.disk.Stats().Written; written > proposed*3/2 {
			t.Errorf("node %d wrote %d bytes, for %d in batches", i, written, proposed)
		}
	}
}
