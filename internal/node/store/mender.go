package store

import (
	"cmp"
	"context"
	"maps"
	"slices"

	"github.com/dbft/dbft/internal/node/chain"
)

// MaxDamaged bounds the damaged blocks that are known at once. The rest are found
// when their neighbours have been repaired, or when they are read.
const MaxDamaged = 4096

// Damage is a block that cannot be read.
type Damage struct {
	Height uint64
	// Hash is that of the copy to fetch. It is zero while the repair waits for another block's.
	Hash chain.Hash
	// waitsFor is that block: the child, for the hash, or an earlier one, for the summary.
	waitsFor uint64
}

func (d Damage) isWanted() bool { return d.Hash != chain.Hash{} }

// Mender finds out what a disk's damaged blocks need, and repairs them. It rebuilds the index
// and derives summaries by itself, and must be given the rest. One goroutine uses it, beside
// the one that appends. It stores nothing but patches: damage is simply found again.
type Mender struct {
	ctx     context.Context
	disk    *Disk
	rules   chain.Rules
	notify  func(height uint64)
	damaged map[uint64]Damage
	limit   int          // of damaged
	state   *chain.State // after the last summary that was derived, while there is damage
}

// NewMender returns a Mender that tells notify of each repair: the block's height, or 0 for the index.
// One repair can finish any number of others, which the end of the context cuts short.
func NewMender(ctx context.Context, d *Disk, rules chain.Rules, notify func(height uint64)) *Mender {
	return &Mender{ctx: ctx, disk: d, rules: rules, notify: notify, damaged: make(map[uint64]Damage), limit: MaxDamaged}
}

// Damaged lists the damage that is known, by height.
func (m *Mender) Damaged() []Damage {
	m.forgetPruned()
	return slices.SortedFunc(maps.Values(m.damaged), func(a, b Damage) int { return cmp.Compare(a.Height, b.Height) })
}

func (m *Mender) forgetPruned() {
	first := m.disk.First()
	maps.DeleteFunc(m.damaged, func(height uint64, _ Damage) bool { return height < first })
}

// Mend stores a copy of a damaged block, if it is the one that is wanted. The caller has
// checked its batches against its header. It needs no summary.
func (m *Mender) Mend(fetched *chain.Block) error {
	height := fetched.Height
	if m.forgetPruned(); m.damaged[height].Hash != fetched.Hash {
		return nil
	}
	if _, err := m.patch(*fetched); err != nil && height >= m.disk.First() {
		return err
	}
	_, err := m.Examine(height)
	return err
}

// Examine reads a block and returns its size. If that changes what is known, it goes on to the
// blocks that this bears on. Damage is no error.
func (m *Mender) Examine(height uint64) (size int, err error) {
	m.forgetPruned()
	if size, err = m.follow(append([]uint64{height}, m.stranded()...)...); err == nil && !m.wantsCopies() {
		_, err = m.follow(m.looseEnds()...)
	}
	if len(m.damaged) == 0 {
		m.state = nil
	}
	return size, err
}

// follow examines some blocks and those that they lead to, and returns the size of the first.
func (m *Mender) follow(todo ...uint64) (size int, err error) {
	for ; len(todo) > 0 && err == nil && m.ctx.Err() == nil; todo = todo[1:] {
		if h := todo[0]; h >= m.disk.First() && h <= m.disk.Height() {
			var found finding
			if found, err = m.diagnose(h); err == nil {
				size, todo = cmp.Or(size, found.size), append(todo, m.note(h, found)...)
			} else if h < m.disk.First() {
				err = nil
			}
		}
	}
	return size, err
}

// finding is what a look at one block shows.
type finding struct {
	Damage   // that is left, or zero
	size     int
	finished bool // its patch has just got its summary
}

// diagnose does for a block what needs no other member.
func (m *Mender) diagnose(height uint64) (finding, error) {
	b, err := m.disk.Block(height)
	if isIndexDamage(err) {
		if err := m.disk.rebuildIndex(); err != nil {
			return finding{}, err
		}
		m.notify(0)
		b, err = m.disk.Block(height)
	}
	switch {
	case err == nil:
		return finding{size: b.Size()}, nil
	case DamagedHeight(err) == 0:
		return finding{}, err
	case b != nil:
		waitsFor, err := m.patch(*b)
		if waitsFor == 0 {
			return finding{size: b.Size(), finished: true}, err
		}
		return finding{Damage: Damage{Height: height, waitsFor: waitsFor}, size: b.Size()}, err
	}
	hashes, err := m.disk.Hashes(height, 1)
	if DamagedHeight(err) != 0 {
		return finding{Damage: Damage{Height: height, waitsFor: height + 1}}, nil
	} else if err != nil {
		return finding{}, err
	}
	return finding{Damage: Damage{Height: height, Hash: hashes[0]}}, nil
}

// note records what was found at a height, and returns the heights to examine because of it.
func (m *Mender) note(height uint64, found finding) []uint64 {
	known, wasKnown := m.damaged[height]
	switch isWhole := found.Height == 0; {
	case isWhole && !wasKnown && !found.finished: // at most its entry in the index was bad, or a read failed once
		return m.waitingFor(height)
	case isWhole:
		delete(m.damaged, height)
		m.notify(height)
		return append(m.waitingFor(height), m.unknown(height-1, height+1)...)
	case found.Damage == known:
		return nil
	case !wasKnown && len(m.damaged) >= m.limit:
		m.makeRoom()
	}
	m.damaged[height] = found.Damage
	next := m.waitingFor(height)
	switch {
	case len(m.damaged) < m.limit: // damage comes in runs
		return append(next, m.unknown(found.waitsFor, height-1, height+1)...)
	case wasKnown || !m.wantsCopies(): // or else each new suspect would lead through all that was forgotten
		return append(next, m.unknown(found.waitsFor)...)
	}
	return next
}

func (m *Mender) waitingFor(height uint64) (heights []uint64) {
	for _, d := range m.damaged {
		if d.waitsFor == height {
			heights = append(heights, d.Height)
		}
	}
	slices.Sort(heights)
	return heights
}

// stranded returns the blocks that wait for one that has been pruned.
func (m *Mender) stranded() (heights []uint64) {
	for _, d := range m.damaged {
		if d.waitsFor != 0 && d.waitsFor < m.disk.First() {
			heights = append(heights, d.Height)
		}
	}
	slices.Sort(heights)
	return heights
}

// looseEnds returns the blocks that are waited for, and for which the list has had no room.
func (m *Mender) looseEnds() (heights []uint64) {
	for _, d := range m.Damaged() {
		heights = append(heights, m.unknown(d.waitsFor)...)
	}
	return heights
}

func (m *Mender) unknown(heights ...uint64) []uint64 {
	return slices.DeleteFunc(heights, func(h uint64) bool { return m.damaged[h].Height != 0 })
}

func (m *Mender) wantsCopies() bool {
	for _, d := range m.damaged {
		if d.isWanted() {
			return true
		}
	}
	return false
}

// makeRoom forgets the highest block that only waits for another, or else the highest of all.
func (m *Mender) makeRoom() {
	var waiting, highest uint64
	for height, d := range m.damaged {
		if highest = max(highest, height); !d.isWanted() {
			waiting = max(waiting, height)
		}
	}
	delete(m.damaged, cmp.Or(waiting, highest))
}

// patch stores a block with its summary. If that takes a block which is damaged too, it returns
// that height, and stores the block without: its header may be what that repair waits for.
func (m *Mender) patch(b chain.Block) (waitsFor uint64, err error) {
	header, summary, err := m.disk.Summary(b.Height)
	if DamagedHeight(err) != 0 {
		summary, err = m.derive(&b)
	}
	switch waitsFor = DamagedHeight(err); {
	case waitsFor == 0 && err != nil:
		return 0, err
	case waitsFor != 0 && header != nil: // it is there already
		return waitsFor, nil
	}
	b.Summary = summary
	return waitsFor, m.disk.folder.writePatch(&b)
}

// noSummary stands for that of a block at or below the oldest snapshot. It cannot be derived, and no
// state is resumed through it. It reads as a growth of zero.
var noSummary = []byte{0, 0}

// derive makes a block's summary as the node did when it committed it. Another member's could be a lie.
func (m *Mender) derive(b *chain.Block) ([]byte, error) {
	state := m.state
	if state == nil || state.Height() != b.Height-1 {
		if m.disk.First() > 1 && len(basesFor(m.disk, b.Height-1)) == 0 {
			return noSummary, nil
		}
		var err error
		if state, err = StateAt(m.disk, m.rules, m.disk.Identity(), b.Height-1); err != nil {
			return nil, err
		}
	}
	m.state = nil
	made, err := state.Adopt(&b.Header, b.Batches)
	if err != nil {
		return nil, err
	}
	m.state = state
	return made.Summary, nil
}
