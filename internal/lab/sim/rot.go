package sim

import (
	"bytes"
	"context"
	"fmt"
	"slices"
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/replica"
	"github.com/dbft/dbft/internal/node/store"
	"github.com/dbft/dbft/internal/node/store/vfs"
)

// Rot damages the disks of correct members, whether they run or not.
type Rot struct {
	At      time.Duration
	Members instance.Set
	// Keeper is the member whose copy stays whole. Only blocks that it holds are damaged.
	Keeper int
	// Anywhere also damages batches that are yet to commit, so the members count as faulty.
	Anywhere bool
}

const (
	rotStream      = runStream + 1
	indexEntrySize = 48
)

// chooseRot draws from a stream of its own, and so leaves the rest of the scenario as it is.
func (g *generator) chooseRot() {
	r, correct := newRandom(g.Seed, rotStream), g.correct()
	keeper := pick(r, correct...)
	losesCopy := func(m Outage) bool { return m.Kind == DiskLoss && m.Members.Has(keeper) }
	if g.Protocol != Log || g.Timely == 0 || len(correct) < 2 || slices.ContainsFunc(g.Outages, losesCopy) || !r.oneIn(6) {
		return
	}
	others := slices.DeleteFunc(correct, func(k int) bool { return k == keeper })
	r.Shuffle(len(others), func(i, j int) { others[i], others[j] = others[j], others[i] })
	rot := Rot{Keeper: keeper, Anywhere: len(others) >= g.group.Quorum() && !g.losesDisk() && r.oneIn(2)}
	if rot.Anywhere || r.oneIn(2) {
		others = others[:1]
	}
	for _, k := range others {
		rot.Members.Add(k)
	}
	// Few blocks are in their files early on, so the time of trouble is drawn out.
	for range 1 + r.IntN(3) {
		rot.At = g.span + r.upTo(pick[time.Duration](r, 10, 60, 200)*g.Delay)
		g.Rots, g.Timely = append(g.Rots, rot), max(g.Timely, rot.At)
		for range r.IntN(3) { // the second may fall into a repair
			m := Outage{Kind: PowerFailure, At: rot.At + r.upTo(8*g.Delay), For: r.upTo(2 * g.Delay), Members: rot.Members}
			g.Outages, g.Timely = append(g.Outages, m), max(g.Timely, m.At+m.For)
		}
	}
}

func (s *Scenario) rots(member int) bool {
	return slices.ContainsFunc(s.Rots, func(r Rot) bool { return r.Members.Has(member) })
}

func (n *node) planRot() {
	n.spares = make(map[uint64]*chain.Block)
	for _, r := range n.Rots {
		if r.Members.Has(n.member) {
			n.at(r.At, func() { n.rot(r) })
		}
	}
}

func (n *node) rot(r Rot) {
	n.notef(n.member, "has its blocks damaged")
	var log []byte
	for segment := 0; n.disk.ReadFile(blocksPath(segment)) != nil; segment++ {
		log = append(log, n.disk.ReadFile(blocksPath(segment))...)
	}
	height := min(n.check.log.Height(n.member), n.check.log.Height(r.Keeper))
	for range 1 + n.random.IntN(6) {
		if r.Anywhere {
			n.damageLog(n.random.IntN(len(log)+1), 1+n.random.IntN(2*n.segmentSize()), n.random.oneIn(3))
		} else if height > 0 {
			n.damageBlock(n.spares[1+n.random.Uint64N(height)], log)
		}
	}
	if n.random.oneIn(2) {
		n.disk.Rot("data/index", func(index []byte) { clear(index[n.random.IntN(min(len(index), indexEntrySize*int(height))+1):]) })
	}
	n.check.members[n.member].rotten = true
	n.planScrub()
}

func (n *node) damageBlock(b *chain.Block, log []byte) {
	target := b.Encoded
	if len(b.Batches) > 0 && n.random.oneIn(2) {
		target = pick(n.random, b.Batches...).Payload
	}
	if at := bytes.Index(log, target); at >= 0 {
		before := n.random.IntN(min(at, 16) + 1) // into its frame
		n.damageLog(at-before, before+len(target), false)
	}
}

// damageLog makes a stretch of the block log unreadable, or else zeroes it or flips a bit.
func (n *node) damageLog(position, size int, unreadable bool) {
	isFlip := n.random.oneIn(2)
	if isFlip {
		position, size = position+n.random.IntN(size), 1
	}
	for size > 0 {
		path, offset := blocksPath(position/n.fileSize()), position%n.fileSize()
		piece := min(size, n.fileSize()-offset)
		n.disk.Rot(path, func(file []byte) {
			switch hit := file[min(offset, len(file)):min(offset+piece, len(file))]; {
			case unreadable || len(hit) == 0:
			case isFlip:
				hit[0] ^= 1
			default:
				clear(hit)
			}
		})
		if position, size = position+piece, size-piece; unreadable {
			n.disk.Spoil(path, offset, piece)
		}
	}
}

// fileSize is segmentSize in whole pages, as the store has it.
func (s *Scenario) fileSize() int {
	return (s.segmentSize() + vfs.PageSize - 1) / vfs.PageSize * vfs.PageSize
}

func blocksPath(segment int) string { return fmt.Sprintf("data/blocks-%010d", segment) }

func (n *node) startMender(cfg replica.Config) {
	if disk, ok := n.store.(*store.Disk); ok && n.rots(n.member) {
		n.mender = store.NewMender(context.Background(), disk, cfg.Rules(), func(uint64) { n.counts.Repairs++ })
		n.planScrub()
	}
}

// planScrub leaves time for peers and for a restart to meet the damage first.
func (n *node) planScrub() {
	if n.mender != nil {
		n.later(n.now+n.random.upTo(16*n.Delay), n.scrub)
	}
}

func (n *node) scrub() {
	for height := range max(n.store.Height(), 1) {
		n.examine(height + 1)
	}
}

func (n *node) examine(height uint64) {
	n.mend(func() error {
		_, err := n.mender.Examine(height)
		return err
	})
}

// mend has the mender work beside the replica, and tells that the outcome.
func (n *node) mend(work func() error) {
	n.later(n.now+n.Hosts[n.member].Sync+syncLags*n.lag(), func() {
		if err := work(); err != nil {
			n.check.fail(NoFailure, "node %d cannot repair: %v", n.member, err)
		}
		damaged := n.mender.Damaged()
		n.input()
		n.replica.Repair(damaged)
		n.check.members[n.member].rotten = len(damaged) > 0 || !n.isWhole()
	})
}

// isWhole reports whether all blocks can be read. Each must be what it was, down to its summary.
func (n *node) isWhole() bool {
	for height := range n.store.Height() {
		b, err := n.store.Block(height + 1)
		if err != nil {
			return false
		}
		if was := n.spares[b.Height]; b.Hash != was.Hash || b.Verify(was.Parent) != nil || !bytes.Equal(b.Summary, was.Summary) {
			n.check.fail(Durability, "node %d's block %d is not what it was", n.member, b.Height)
		}
	}
	return true
}

// keepSpares remembers the blocks that go to a disk that rots. A batch may be damaged before its block is stored.
func (n *node) keepSpares(blocks []*chain.Block) {
	for _, b := range blocks {
		if n.rots(n.member) {
			n.spares[b.Height] = b
			n.examine(b.Height)
		}
	}
}

// withSpares shows the checker a store as it was before it rotted.
type withSpares struct {
	store.Reader
	spares map[uint64]*chain.Block
}

func (s withSpares) Block(height uint64) (*chain.Block, error) {
	b, err := s.Reader.Block(height)
	if spare := s.spares[height]; spare != nil && store.DamagedHeight(err) != 0 {
		return spare, nil
	}
	return b, err
}
