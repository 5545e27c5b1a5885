package crashtest

import (
	"errors"
	"fmt"
	"log/slog"
	"math/rand/v2"
	"sync"
	"testing"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/actors"
	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/lab/simdisk"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/replica"
	"github.com/dbft/dbft/internal/node/store"
	"github.com/dbft/dbft/wire"
)

// spy is a network for one member that notes what it tells the others.
type spy struct {
	wire.Network
	wire.Endpoint

	mu       sync.Mutex
	votes    map[sentVote]bool
	claimed  uint64 // the highest committed height
	proposed int    // bytes, in all its batches
}

type sentVote struct {
	kind         wire.Kind
	slot         wire.Slot
	index, round int
	bits         instance.Bits
	digest       chain.Hash
}

func voteOf(m wire.Message) sentVote {
	return sentVote{m.Kind, m.Slot, m.Index, m.Round, m.Bits, m.Digest}
}

func (s *spy) Join(cfg wire.Config, h wire.Handler) (_ wire.Endpoint, err error) {
	s.Endpoint, err = s.Network.Join(cfg, h)
	return s, err
}

func (s *spy) Send(peer int, msgs []wire.Message) {
	s.mu.Lock()
	for _, m := range msgs {
		switch {
		case m.Kind == wire.Status, m.Kind == wire.Starving:
			s.claimed = max(s.claimed, m.Slot.Number)
		case m.Kind.IsVote() && m.Kind != wire.Fetch && m.Kind != wire.Answer:
			if !s.votes[voteOf(m)] {
				s.proposed += len(m.Payload)
			}
			s.votes[voteOf(m)] = true
		}
	}
	s.mu.Unlock()
	s.Endpoint.Send(peer, msgs)
}

// checkStored makes sure that a store holds all that was sent, and returns the
// number of votes that it compared. The member must have stopped.
func (s *spy) checkStored(t *testing.T, st store.Store) (compared int) {
	t.Helper()
	if st.Height() < s.claimed {
		t.Fatalf("the node claimed height %d, and has %d on disk", s.claimed, st.Height())
	}
	votes, marks := st.Recovered()
	stored := map[sentVote]bool{}
	for _, m := range votes {
		stored[voteOf(m)] = true
	}
	for v := range s.votes {
		if v.slot.Number < marks.Floors[v.slot.Lane] {
			continue
		}
		if compared++; !stored[v] {
			t.Fatalf("the node sent a vote that is not on its disk: %+v", v)
		}
	}
	return compared
}

// simCluster is a cluster of real nodes on simulated disks.
type simCluster struct {
	cluster wire.Cluster
	keys    [members]wire.PrivateKey
	disks   [members]*simdisk.Disk
	spies   [members]*spy
	nodes   [members]*actors.Node
	system  *actor.ActorSystem
}

func startSimCluster(t *testing.T, seed uint64) *simCluster {
	c, network := new(simCluster), wire.NewMemory()
	c.system = actor.NewActorSystem(actor.WithLoggerFactory(func(*actor.ActorSystem) *slog.Logger { return slog.New(slog.DiscardHandler) }))
	for i := range members {
		c.keys[i], c.disks[i] = wire.GenerateKey(), simdisk.New(seed)
		c.spies[i] = &spy{Network: network, votes: map[sentVote]bool{}}
		c.cluster.Members = append(c.cluster.Members, wire.Member{Address: fmt.Sprint("member-", i), Key: c.keys[i].Public()})
	}
	for i := range members {
		c.start(t, i)
	}
	return c
}

func (c *simCluster) open(t *testing.T, i int) *store.Disk {
	t.Helper()
	st, err := store.Open("data", store.Options{Identity: c.cluster.Identity(), Self: i, Create: true, FS: c.disks[i], SegmentSize: 64 << 10})
	must(t, err)
	return st
}

func (c *simCluster) start(t *testing.T, i int) {
	t.Helper()
	node, err := actors.Start(c.system.Root, actors.Config{
		Replica: replica.Config{
			Group: instance.Group{N: members, Self: i}, Identity: c.cluster.Identity(), Pipeline: dbft.DefaultPipeline,
			MaxTx: dbft.DefaultMaxTxSize, BatchSize: 1 << 16, KeyHorizon: dbft.DefaultKeyHorizon,
		},
		Store: c.open(t, i), Network: c.spies[i], PoolSize: 1 << 20, Logger: slog.New(slog.DiscardHandler),
		Link: wire.Config{Cluster: c.cluster, Self: i, Key: c.keys[i], MaxPayload: chain.MaxPayload(dbft.DefaultMaxTxSize)},
	})
	must(t, err)
	t.Cleanup(func() { _ = node.Close() })
	c.nodes[i] = node
}

// submit commits a transaction through a node, unless that stops first.
func (c *simCluster) submit(t *testing.T, i int, tx []byte) (chain.Position, bool) {
	t.Helper()
	ctx, committed := patient(t), make(chan struct{})
	s := replica.NewSubmission(1, len(tx))
	s.Add("", tx)
	s.Notify = func() { close(committed) }
	_ = c.nodes[i].Submit(ctx, s, len(tx)) // fails only as the cases below do
	select {
	case <-committed:
		return s.Positions[0], true
	case <-c.nodes[i].Done():
	case <-ctx.Done():
		t.Fatalf("node %d neither commits nor stops", i)
	}
	return chain.Position{}, false
}

func TestFailingDiskStopsTheNodeBeforeItSpeaks(t *testing.T) {
	const seed = 1
	rng := rand.New(rand.NewPCG(seed, 0))
	c, compared := startSimCluster(t, seed), 0
	for round := range scaled(30, 10) {
		disk, cause := c.disks[0], simdisk.ErrIO
		if round%2 == 0 {
			disk.FailAfter(rng.IntN(100))
		} else {
			disk.SetCapacity(disk.Used() + rng.Int64N(100_000))
			cause = simdisk.ErrFull
		}
		var last chain.Position
		for running := true; running; {
			var at chain.Position
			if at, running = c.submit(t, 0, make([]byte, 100<<rng.IntN(9))); running {
				last = at
			}
		}
		if err := c.nodes[0].Err(); !errors.Is(err, cause) {
			t.Fatalf("seed %d, round %d: the node stopped with %v, want %v", seed, round, err, cause)
		}

		disk.Crash()
		disk.SetCapacity(0)
		st := c.open(t, 0)
		compared += c.spies[0].checkStored(t, st)
		if last.Height > 0 {
			if hashes, err := st.Hashes(last.Height, 1); err != nil || hashes[0] != last.Block {
				t.Fatalf("seed %d, round %d: the block of the last receipt is not on disk: %v", seed, round, err)
			}
		}
		must(t, errors.Join(st.Check(), st.Close()))

		c.start(t, 0)
		for i := range members {
			if _, ok := c.submit(t, i, []byte("the cluster goes on")); !ok {
				t.Fatalf("seed %d, round %d: node %d: %v", seed, round, i, c.nodes[i].Err())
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
	c := startSimCluster(t, 1)
	for i := range 2 * members {
		if _, ok := c.submit(t, i%members, make([]byte, 500_000)); !ok {
			t.Fatal(c.nodes[i%members].Err())
		}
	}
	var proposed int64
	for i, node := range c.nodes {
		must(t, node.Close())
		proposed += int64(c.spies[i].proposed)
	}
	for i, disk := range c.disks {
		if written := disk.Stats().Written; written > proposed*3/2 {
			t.Errorf("node %d wrote %d bytes, for %d in batches", i, written, proposed)
		}
	}
}
