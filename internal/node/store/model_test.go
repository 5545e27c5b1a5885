package store

import (
	"bytes"
	"errors"
	"fmt"
	"math/rand/v2"
	"path/filepath"
	"reflect"
	"runtime/debug"
	"slices"
	"testing"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/lab/simdisk"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
)

const (
	members = 4
	testDir = "data"
)

var (
	identity = instance.Sum([]byte("a cluster"))
	rules    = chain.Rules{N: members, Founders: []chain.Key{{1}, {2}, {3}, {4}}, Share: 1, KeyHorizon: 100}

	_ Store  = (*Disk)(nil)
	_ Reader = (*DiskReader)(nil)
)

// The tests' heap is tiny and nearly all garbage, so the default would collect it without a pause.
func init() { debug.SetGCPercent(800) }

func options(fs FS) Options {
	return Options{Identity: identity, Self: 1, Create: true, FS: fs, SegmentSize: 16 << 10}
}

func mustOpen(t testing.TB, dir string, opts Options) *Disk {
	t.Helper()
	d, err := Open(dir, opts)
	must(t, err)
	return d
}

func must(t testing.TB, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// workload makes groups like a node's.
type workload struct {
	rng     *rand.Rand
	random  *rand.ChaCha8
	chain   *chain.State
	batches []*chain.Batch // for the next height
	marks   Marks
	sizes   []int // of transactions
	// retain, unless 0, is the Bytes of its groups' Retention. One group in jumpEvery jumps.
	retain    uint64
	jumpEvery int
	// One group in changeEvery, unless that is 0, replaces a member, and goes on in the next epoch.
	changeEvery int
}

func newWorkload(seed uint64, sizes ...int) *workload {
	return &workload{
		rng: rand.New(rand.NewPCG(seed, 1)), random: rand.NewChaCha8([32]byte{byte(seed)}),
		chain: chain.NewState(rules, identity), batches: make([]*chain.Batch, members), sizes: sizes,
	}
}

func (w *workload) bytes() []byte {
	b := make([]byte, w.sizes[w.rng.IntN(len(w.sizes))])
	_, _ = w.random.Read(b)
	return b
}

// propose makes a member's batch for the next block, and returns its ECHO.
func (w *workload) propose(member int) message.Message {
	key := ""
	if w.rng.IntN(4) == 0 {
		key = fmt.Sprint(w.rng.Uint32())
	}
	return w.broadcast(member, chain.EncodeBatch(1, chain.AppendTx(nil, key, w.bytes())))
}

func (w *workload) broadcast(member int, payload []byte) message.Message {
	batch, err := chain.ParseBatch(payload, instance.Sum(payload))
	if err != nil {
		panic(err)
	}
	w.batches[member] = batch
	return message.Message{Kind: message.Echo, Slot: message.Slot{Lane: message.LaneBatch, Number: w.chain.Anchor().Next[member]}, Index: member, Digest: batch.Digest, Payload: payload}
}

func (w *workload) build() *chain.Block {
	proposal, before := new(chain.Proposal), w.chain.Anchor().Next
	for member, batch := range w.batches {
		if batch != nil {
			proposal.Names = append(proposal.Names, chain.Name{Member: member, Last: before[member]})
		}
	}
	b := w.chain.Build([]*chain.Proposal{proposal}, func(member int, _ uint64) *chain.Batch { return w.batches[member] })
	clear(w.batches)
	w.marks.Floors[message.LaneLog], w.marks.Streams = b.Height, before
	return b
}

// replaceMember returns an epoch's last two blocks, and enters the next.
func (w *workload) replaceMember() (blocks []*chain.Block) {
	e := w.chain.Epoch()
	change := chain.Change{Add: chain.Key{0, 1, byte(e.Number), byte(e.Number >> 8)}, Name: "new", Remove: e.Members[w.rng.IntN(members)].Key}
	for _, items := range []chain.Items{{Approval: &change}, {Report: new(chain.Slots)}} {
		for member := range members {
			w.broadcast(member, items.Encode())
		}
		blocks = append(blocks, w.build())
	}
	w.chain.Turn()
	w.marks.Epoch, w.marks.Streams = asStored(w.chain.Epoch()), w.chain.Anchor().Next
	return blocks
}

func asStored(e *chain.Epoch) *chain.Epoch {
	return &chain.Epoch{Number: e.Number, Since: e.Since, Hash: e.Hash, Members: e.Members}
}

func (w *workload) next() *Group {
	g := new(Group)
	jumps := w.jumpEvery > 0 && w.rng.IntN(w.jumpEvery) == 0
	if w.changeEvery > 0 && (w.rng.IntN(w.changeEvery) == 0 || jumps && w.rng.IntN(2) == 0) {
		g.Blocks = w.replaceMember()
	}
	if jumps {
		g.Jump, g.Blocks = w.jump(), nil
	}
	for range 1 + w.rng.IntN(3) {
		member := w.rng.IntN(members)
		switch w.rng.IntN(7) {
		case 0, 1:
			echo := w.propose(member)
			proposal := echo
			proposal.Kind = message.Init
			g.Votes = append(g.Votes, []message.Message{proposal, echo}[w.rng.IntN(2):]...)
		case 2:
			w.propose(member) // its block will bring it
			fallthrough
		case 3:
			g.Blocks = append(g.Blocks, w.build())
		case 4:
			value := w.bytes()
			slot := message.Slot{Lane: message.LaneRB, Number: w.marks.Floors[message.LaneRB]}
			g.Votes = append(g.Votes, message.Message{Kind: message.Echo, Slot: slot, Index: member, Digest: instance.Sum(value), Payload: value})
			w.marks.Floors[message.LaneRB] += w.rng.Uint64N(2)
		default:
			slot := message.Slot{Number: w.chain.Height() + 1}
			g.Votes = append(g.Votes, message.Message{Kind: message.Aux, Bits: instance.Both, Slot: slot, Index: member, Round: w.rng.IntN(300)})
			w.marks.Fence = w.rng.Uint64N(3)
		}
	}
	if g.Marks = w.marks; w.retain > 0 {
		g.Retention = Retention{UpTo: w.chain.Height() / 3 * 3, Bytes: w.retain}
	}
	return g
}

func (w *workload) jump() *Jump {
	w.build()
	b := w.build()
	return &Jump{Height: b.Height, Head: b.Hash, KeepsOld: w.rng.IntN(2) == 0}
}

// model is what a store must hold.
type model struct {
	votes  []message.Message
	blocks []*chain.Block // of those that a jump has skipped, the last has its hash and the others are nil
	marks  Marks
	// The blocks up to jumped must be gone, and those up to mayGo can be.
	jumped, mayGo uint64
	setAside      []uint64 // the heights from which it has jumped and kept its blocks
}

func (m model) with(g *Group) model {
	if g.Marks.EpochNumber() != m.marks.EpochNumber() {
		m.votes = nil
	}
	votes := slices.DeleteFunc(slices.Concat(m.votes, g.Votes), func(v message.Message) bool {
		return g.Marks.Retired(v.Slot, v.Index)
	})
	if j := g.Jump; j != nil {
		if height := uint64(len(m.blocks)); j.KeepsOld && height > m.jumped {
			m.setAside = append(slices.Clip(m.setAside), height)
		}
		m.blocks = slices.Concat(m.blocks, make([]*chain.Block, int(j.Height)-len(m.blocks)-1), []*chain.Block{{Header: chain.Header{Hash: j.Head}}})
		m.jumped = j.Height
	}
	return model{votes, slices.Concat(m.blocks, g.Blocks), g.Marks, m.jumped, max(m.mayGo, m.jumped, g.Retention.UpTo), m.setAside}
}

// fill appends groups, and returns the model with them.
func (m model) fill(t testing.TB, d *Disk, w *workload, groups int) model {
	t.Helper()
	for range groups {
		g := w.next()
		must(t, d.Append(g))
		m = m.with(g)
	}
	return m
}

func (m model) checkBlocks(r Reader) error {
	if r.Height() != uint64(len(m.blocks)) {
		return fmt.Errorf("height %d, want %d", r.Height(), len(m.blocks))
	}
	pruned := r.First() - 1
	if pruned < m.jumped || pruned > m.mayGo {
		return fmt.Errorf("%d blocks are pruned, want %d to %d", pruned, m.jumped, m.mayGo)
	} else if pruned > 0 {
		head, err := r.Hashes(pruned, 1)
		if _, gone := r.Block(pruned); err != nil || head[0] != m.blocks[pruned-1].Hash || !isPruned(gone) {
			return fmt.Errorf("the last pruned block: %w", errors.Join(err, gone))
		}
	}
	hashes, err := r.Hashes(pruned+1, len(m.blocks[pruned:]))
	if err != nil {
		return err
	}
	for i, want := range m.blocks[pruned:] {
		got, err := r.Block(want.Height)
		if err != nil {
			return err
		}
		header, summary, err := r.Summary(want.Height)
		if err != nil {
			return err
		}
		if got.Hash != want.Hash || hashes[i] != want.Hash || header.Hash != want.Hash ||
			!bytes.Equal(summary, want.Summary) || !bytes.Equal(got.Summary, want.Summary) {
			return fmt.Errorf("block %d differs", want.Height)
		}
		if err := got.Verify(want.Parent); err != nil {
			return err
		}
	}
	return nil
}

// holds returns the position of the first model that a newly opened store matches.
func holds(d *Disk, models ...model) (int, error) {
	votes, marks := d.Recovered()
	var errs []error
	for i, m := range models {
		err := m.checkBlocks(d)
		if !reflect.DeepEqual(marks, m.marks) || !slices.EqualFunc(votes, m.votes, func(a, b message.Message) bool { return reflect.DeepEqual(a, b) }) {
			err = fmt.Errorf("%d votes and marks %v differ from %d votes and marks %v", len(votes), marks, len(m.votes), m.marks)
		}
		if err == nil {
			return i, d.Check()
		}
		errs = append(errs, err)
	}
	return 0, errors.Join(errs...)
}

func mustHold(t testing.TB, d *Disk, models ...model) int {
	t.Helper()
	i, err := holds(d, models...)
	must(t, err)
	return i
}

// image is a folder's files, by name.
type image map[string][]byte

func imageOf(disk *simdisk.Disk) image {
	files, _ := disk.List(testDir)
	im := image{}
	for name := range files {
		im[name] = disk.ReadFile(filepath.Join(testDir, name))
	}
	return im
}

func (im image) disk(seed uint64) *simdisk.Disk {
	disk := simdisk.New(seed)
	for name, content := range im {
		disk.WriteFile(filepath.Join(testDir, name), content)
	}
	return disk
}
