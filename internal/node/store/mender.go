package store

import (
	"cmp"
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

// Mender finds out what a disk's damaged blocks need, and repairs them. It rebuilds the index
// and derives summaries by itself, and must be given the rest. One goroutine uses it, beside
// the one that appends. It stores nothing but patches: damage is simply found again.
type Mender struct {
	disk    *Disk
	rules   chain.Rules
	notify  func(height uint64)
	damaged map[uint64]Damage
	state   *chain.State // after the last summary that was derived, while there is damage
}

// NewMender returns a Mender that tells notify of each repair: the block's height, or 0 for the index.
func NewMender(d *Disk, rules chain.Rules, notify func(height uint64)) *Mender {
	return &Mender{disk: d, rules: rules, notify: notify, damaged: make(map[uint64]Damage)}
}

// Damaged lists the damage that is known, by height.
func (m *Mender) Damaged() []Damage {
	return slices.SortedFunc(maps.Values(m.damaged), func(a, b Damage) int { return cmp.Compare(a.Height, b.Height) })
}

// Mend stores a copy of a damaged block, if it is the one that is wanted. The caller has
// checked its batches against its header. It needs no summary.
func (m *Mender) Mend(fetched *chain.Block) error {
	height := fetched.Height
	if m.damaged[height].Hash != fetched.Hash {
		return nil
	}
	if _, err := m.patch(*fetched); err != nil {
		return err
	}
	_, err := m.Examine(height)
	return err
}

// Examine reads a block and returns its size. If that changes what is known, it goes on to the
// blocks that this bears on. Damage is no error.
func (m *Mender) Examine(height uint64) (size int, err error) {
	for todo := []uint64{height}; len(todo) > 0 && err == nil; todo = todo[1:] {
		if h := todo[0]; h >= 1 && h <= m.disk.Height() {
			var read int
			var found Damage
			if read, found, err = m.diagnose(h); err == nil {
				size, todo = size+read, append(todo, m.note(h, found)...)
			}
		}
	}
	if len(m.damaged) == 0 {
		m.state = nil
	}
	return size, err
}

// diagnose does for a block what needs no other member, and returns the damage that is left.
func (m *Mender) diagnose(height uint64) (size int, _ Damage, err error) {
	v := m.disk.latest.Load()
	b, err := v.block(height)
	if isIndexDamage(err) {
		if err := m.disk.rebuildIndex(); err != nil {
			return 0, Damage{}, err
		}
		m.notify(0)
		b, err = v.block(height)
	}
	switch {
	case err == nil:
		return b.Size(), Damage{}, nil
	case DamagedHeight(err) == 0:
		return 0, Damage{}, err
	case b != nil:
		waitsFor, err := m.patch(*b)
		if waitsFor == 0 {
			return b.Size(), Damage{}, err
		}
		return b.Size(), Damage{Height: height, waitsFor: waitsFor}, err
	}
	hash, err := v.hash(height)
	if DamagedHeight(err) != 0 {
		return 0, Damage{Height: height, waitsFor: height + 1}, nil
	}
	return 0, Damage{Height: height, Hash: hash}, err
}

// note records what was found at a height, and returns the heights to examine because of it.
func (m *Mender) note(height uint64, found Damage) (next []uint64) {
	changed := found != m.damaged[height]
	if changed || found.Height == 0 { // or it was only its entry in the index, or a read that failed once
		for _, d := range m.damaged {
			if d.waitsFor == height {
				next = append(next, d.Height)
			}
		}
		slices.Sort(next)
	}
	switch {
	case !changed:
		return next
	case found.Height == 0:
		delete(m.damaged, height)
		m.notify(height)
	default:
		m.makeRoom(height)
		m.damaged[height] = found
	}
	// Damage comes in runs.
	for _, h := range []uint64{found.waitsFor, height - 1, height + 1} {
		if _, isKnown := m.damaged[h]; !isKnown && (h == found.waitsFor || len(m.damaged) < MaxDamaged) {
			next = append(next, h)
		}
	}
	return next
}

// makeRoom forgets the damage that is farthest from a height, if it must.
func (m *Mender) makeRoom(height uint64) {
	if _, isKnown := m.damaged[height]; isKnown || len(m.damaged) < MaxDamaged {
		return
	}
	heights := slices.Collect(maps.Keys(m.damaged))
	if lowest, highest := slices.Min(heights), slices.Max(heights); 2*height > lowest+highest {
		delete(m.damaged, lowest)
	} else {
		delete(m.damaged, highest)
	}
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

// derive makes a block's summary as the node did when it committed it. Another member's could be a lie.
func (m *Mender) derive(b *chain.Block) ([]byte, error) {
	state := m.state
	if state == nil || state.Height() != b.Height-1 {
		state = chain.NewState(m.rules, m.disk.Identity())
		if err := state.Resume(prefix{m.disk, b.Height - 1}); err != nil {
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

// prefix is a chain up to a height.
type prefix struct {
	chain.Summaries
	height uint64
}

func (p prefix) Height() uint64 { return p.height }
