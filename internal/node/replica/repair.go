package replica

import (
	"cmp"
	"slices"
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/store"
)

// MaxRepairs is how many damaged blocks are fetched at once.
const MaxRepairs = 8

// A peer has repairPatience to answer, doubled for each one before it that did not. When all
// have been asked for a block in vain, the next round waits as long, doubled with each round.
const repairPatience, maxRepairPatience = time.Second, time.Minute

// roundsToMiss gives links the time to come up before a block counts as missing.
const roundsToMiss = 2

// repairs fetches copies of the committed blocks that the store can no longer read. Each hash
// is known from this member's own chain, so one holder is enough, and nobody has to vouch.
// The peers are asked in turn, so liars can delay a repair but not prevent it.
type repairs struct {
	blocks  []*damagedBlock // by height
	sources []time.Duration // when each peer last completed a block
	helper  int             // the last that did, which is asked first
	fetched []*chain.Block  // since the last Flush

	changed bool // there is reason to look at the blocks
	clock   clock
	news    bool // for Replica.Damage
}

type damagedBlock struct {
	store.Damage
	step     repairStep
	since    time.Duration // when the step began, or the last new piece came
	source   int
	asked    instance.Set // nobody else's pieces are taken
	tried    instance.Set // in this round
	timeouts int
	rounds   int // that have failed

	header  *chain.Header
	batches []*chain.Batch
	here    instance.Set // the parts in batches
}

type repairStep uint8

const (
	toAsk repairStep = iota
	asking
	storing // the driver has it. If it stays damaged, it is fetched again.
	resting // between rounds
)

func (rs *repairs) find(height uint64) *damagedBlock {
	i, ok := slices.BinarySearchFunc(rs.blocks, height, func(b *damagedBlock, height uint64) int { return cmp.Compare(b.Height, height) })
	if !ok {
		return nil
	}
	return rs.blocks[i]
}

// set replaces the list of damage. A block that stays on it keeps its progress.
func (rs *repairs) set(damaged []store.Damage) {
	blocks := make([]*damagedBlock, len(damaged))
	for i, d := range damaged {
		if blocks[i] = rs.find(d.Height); blocks[i] == nil || blocks[i].Hash != d.Hash {
			blocks[i] = &damagedBlock{Damage: d}
		}
	}
	rs.blocks, rs.changed, rs.news = blocks, true, true
}

// reseat begins all searches again.
func (rs *repairs) reseat(g instance.Group) {
	rs.sources, rs.helper, rs.changed = make([]time.Duration, g.N), g.Self+1, true
	for _, b := range rs.blocks {
		*b = damagedBlock{Damage: b.Damage}
	}
}

// advance keeps up to MaxRepairs blocks under way, the lowest first. Those that have been
// through more rounds come later, so blocks that nobody has hold up none that somebody has.
func (rs *repairs) advance(ps *peers, c *clock) {
	if rs.changed || rs.clock.wake != 0 && rs.clock.wake <= c.now {
		rs.changed, rs.clock = false, clock{now: c.now}
		room := MaxRepairs
		for _, b := range rs.blocks {
			if rs.expire(b); b.step == asking || b.step == storing {
				room--
			}
		}
		for _, b := range slices.SortedStableFunc(slices.Values(rs.blocks), func(a, b *damagedBlock) int { return a.rounds - b.rounds }) {
			if room > 0 && b.Hash != (chain.Hash{}) && (b.step == toAsk || b.step == resting) && rs.ask(b, ps) {
				room--
			}
		}
	}
	c.due(rs.clock.wake)
}

// expire ends a step whose time is up. A peer answers in order, so its time runs from its last answer.
func (rs *repairs) expire(b *damagedBlock) {
	switch b.step {
	case asking:
		if rs.clock.due(max(b.since, rs.sources[b.source]) + doubled(repairPatience, b.timeouts, maxRepairPatience)) {
			b.step, b.timeouts = toAsk, b.timeouts+1
		}
	case storing:
		if rs.clock.due(b.since + maxRepairPatience) {
			b.step = toAsk
		}
	case resting:
		if rs.clock.due(b.since + doubled(repairPatience, b.rounds, maxRepairPatience)) {
			b.step, b.tried, b.rounds = toAsk, instance.Set{}, b.rounds+1
			rs.news = rs.news || b.rounds == roundsToMiss
		}
	case toAsk:
	}
}

// ask turns to the next peer that has not been tried in this round, or else ends the round.
func (rs *repairs) ask(b *damagedBlock, ps *peers) bool {
	first := b.source + 1
	if b.asked.Len() == 0 {
		first = rs.helper
	}
	for i := range ps.N {
		if k := (first + i) % ps.N; ps.all[k].up && b.tried.Add(k) {
			b.step, b.since, b.source = asking, rs.clock.now, k
			b.asked.Add(k)
			ps.send(k, message.Message{Kind: message.GetBlock, Slot: logSlot(b.Height), Digest: packParts(b.here)})
			rs.expire(b)
			return true
		}
	}
	if b.step == toAsk && b.tried.Len() > 0 {
		b.step, b.since = resting, rs.clock.now
		b.dropPieces()
		rs.expire(b)
	}
	return false
}

func (b *damagedBlock) pieces() int {
	if b.header == nil {
		return 0
	}
	return 1 + b.here.Len()
}

func (b *damagedBlock) dropPieces() { b.header, b.batches, b.here = nil, nil, instance.Set{} }

// resetSession gives up on what a peer was asked. It stays tried, or by reconnecting it could keep a round from ending.
func (rs *repairs) resetSession(k int) {
	for _, b := range rs.blocks {
		rs.turnFrom(k, b)
	}
	rs.changed = true
}

func (rs *repairs) turnFrom(k int, b *damagedBlock) {
	if b.step == asking && b.source == k {
		b.step, rs.changed = toAsk, true
	}
}

// onPiece takes a header or a part, and reports false if it is not the block's. A late one
// counts too, or on a slow link none might ever be in time.
func (rs *repairs) onPiece(from int, m *message.Message, now time.Duration) (isTrue bool) {
	b := rs.find(m.Slot.Number)
	if b == nil || b.step != asking && b.step != toAsk || !b.asked.Has(from) {
		return true
	}
	pieces := b.pieces()
	if isTrue = isLack(m) || b.add(m); b.pieces() > pieces {
		b.since = now
	}
	if !isTrue || isLack(m) {
		rs.turnFrom(from, b)
	} else if b.header != nil && b.here.Len() == len(b.batches) {
		rs.fetched = append(rs.fetched, &chain.Block{Header: *b.header, Batches: b.batches})
		rs.helper, rs.sources[from], rs.changed, rs.news = from, now, true, rs.news || b.rounds >= roundsToMiss
		*b = damagedBlock{Damage: b.Damage, step: storing, since: now}
	}
	return isTrue
}

// add keeps a piece, unless it is false. Links have checked each payload against its Digest.
func (b *damagedBlock) add(m *message.Message) (isTrue bool) {
	switch {
	case m.Kind == message.Header && (b.header != nil || m.Digest != b.Hash):
		return m.Digest == b.Hash
	case m.Kind == message.Header:
		header, err := chain.ParseHeader(m.Payload)
		if err == nil {
			b.header, b.batches = header, make([]*chain.Batch, len(header.Parts))
		}
		return err == nil
	case b.header == nil: // the rest of an answer from an earlier round
		return true
	case m.Index < 0 || m.Index >= len(b.batches) || m.Digest != b.header.Parts[m.Index].Digest:
		return false
	}
	batch, err := b.header.ParsePart(m.Index, m.Payload)
	if err == nil {
		b.batches[m.Index] = batch
		b.here.Add(m.Index)
	}
	return err == nil
}

// Repair takes the whole list of damage that a [store.Mender] knows of: whenever that has
// changed, and whenever a suspect has turned out to be whole. Copies follow in Commit.Repairs.
func (r *Replica) Repair(damaged []store.Damage) {
	r.repairs.set(damaged)
	if r.standby != nil && r.repairs.find(r.standby.needs) == nil {
		r.tryToResume()
	}
}

// Damage describes the blocks that a replica cannot read.
type Damage struct {
	Heights []uint64
	// Missing are those among them for which every linked peer has been asked in vain.
	Missing []uint64
	// Needed, unless 0, is the one without which the replica cannot start to vote.
	Needed uint64
}

// Damage returns what is known, if that may have changed since the last call.
func (r *Replica) Damage() (d Damage, isNews bool) {
	if !r.repairs.news {
		return d, false
	}
	r.repairs.news = false
	for _, b := range r.repairs.blocks {
		if d.Heights = append(d.Heights, b.Height); b.rounds >= roundsToMiss || r.group.N == 1 {
			d.Missing = append(d.Missing, b.Height)
		}
	}
	if r.standby != nil {
		d.Needed = r.standby.needs
	}
	return d, true
}
