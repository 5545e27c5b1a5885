package store

import (
	"bytes"
	"math"
	"slices"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
)

// storedLanes are the lanes of the format. A vote names its lane by its place here. A commit
// has one floor for each of the first six, in this order, and from format 2 on a counted
// list of floors for the seventh.
var storedLanes = [7]message.Lane{
	message.LaneLog, message.LaneQuorum, message.LaneFirst, message.LaneBit, message.LaneRB, message.LaneBV, message.LaneBatch,
}

const singleFloors = 6

// If this line does not compile, a lane was added for whose floor and votes the format has
// no place. Add a format that has, and go on reading the older ones with the lanes above.
var _ [message.NumLanes]message.Lane = storedLanes

// commit is a journal record. A group exists once its commit is on disk.
type commit struct {
	marks Marks
	// namesEpoch means that the record has the marks' Epoch, which is large and seldom changes.
	namesEpoch bool
	// unused has, for each member so far, the bytes of its payloads in the block log that no block holds.
	unused []uint64
	// base is zero unless it changes.
	base    base
	horizon int64
	// synced is the length of the block log that its own files hold.
	synced int64
	// carried continues the block log, and spares a small group a second sync.
	carried []byte
	// indexed is the number of entries that the index file holds.
	indexed uint64
	blocks  []indexEntry
	votes   []vote
}

// vote is a message whose payload, if it has one, is either in it or in the block log.
type vote struct {
	message.Message
	stored extent
}

// Flags for the fields that follow an encoded vote.
const (
	hasDigest = 1 << iota
	hasPayload
	hasExtent

	allFlags = hasDigest | hasPayload | hasExtent
)

func (c *commit) append(b []byte) []byte {
	for _, lane := range storedLanes[:singleFloors] {
		b = appendUints(b, c.marks.Floors[lane])
	}
	b = appendList(appendList(appendList(b, c.marks.Streams), c.unused), c.marks.Forgotten)
	if b = appendUints(b, uint64(c.horizon), c.base.pruned); c.base.pruned > 0 {
		b = appendUints(append(b, c.base.head[:]...), uint64(c.base.start))
	}
	b = appendUints(b, c.marks.Fence, uint64(c.synced))
	b = appendUints(appendBytes(b, c.carried), c.indexed, uint64(len(c.blocks)))
	for _, e := range c.blocks {
		b = appendExtent(append(b, e.hash[:]...), e.extent)
	}
	var unshared []uint64
	if c.marks.Unshared != (chain.Slots{}) {
		unshared = c.marks.Unshared[:]
	}
	if b = appendVotes(b, c.votes); c.marks.Era.ID != 0 || unshared != nil || c.namesEpoch {
		b = appendList(c.marks.Era.append(b, c.marks.Epoch), unshared)
	}
	if c.namesEpoch {
		b = append(b, c.marks.Epoch.Encode()...)
	}
	return b
}

func appendVotes(b []byte, votes []vote) []byte {
	size := 0
	for i := range votes {
		size += votes[i].size()
	}
	b = slices.Grow(appendUints(b, uint64(len(votes))), size)
	for i := range votes {
		b = votes[i].append(b)
	}
	return b
}

// size is about what a vote takes in a record.
func (v *vote) size() int { return len(v.Payload) + 64 }

// fitting returns how many votes, from the first on, fit into a size. The first always does.
func fitting(votes []vote, size int) int {
	for i := range votes {
		if size -= votes[i].size(); size < 0 {
			return max(i, 1)
		}
	}
	return len(votes)
}

func (v *vote) append(b []byte) []byte {
	lane := slices.Index(storedLanes[:], v.Slot.Lane)
	b = appendUints(b, uint64(v.Kind), uint64(v.Bits), uint64(lane), v.Slot.Number, uint64(v.Index), uint64(v.Round))
	flags := len(b)
	b = append(b, 0)
	if v.Digest != (chain.Hash{}) {
		b[flags] |= hasDigest
		b = append(b, v.Digest[:]...)
	}
	if v.Payload != nil {
		b[flags] |= hasPayload
		b = appendBytes(b, v.Payload)
	}
	if v.stored.size > 0 {
		b[flags] |= hasExtent
		b = appendExtent(b, v.stored)
	}
	return b
}

func parseCommit(version int, body []byte) (*commit, bool) {
	const leastEntrySize = 34
	d, c := decoder{rest: body}, new(commit)
	for _, lane := range storedLanes[:singleFloors] {
		c.marks.Floors[lane] = d.uint()
	}
	if version >= 2 {
		c.marks.Streams, c.unused, c.marks.Forgotten = d.list(), d.list(), d.list()
		if c.horizon, c.base.pruned = int64(d.upTo(maxPosition)), d.upTo(maxHeight); c.base.pruned > 0 {
			c.base.head, c.base.start = d.hash(), int64(d.upTo(maxPosition))
		}
	}
	c.marks.Fence, c.synced = d.uint(), int64(d.upTo(maxPosition))
	c.carried, c.indexed = d.bytes(), d.upTo(maxHeight)
	c.blocks = make([]indexEntry, d.count(leastEntrySize))
	for i := range c.blocks {
		c.blocks[i] = indexEntry{d.hash(), d.extent()}
	}
	if c.votes = d.votes(); len(d.rest) > 0 {
		c.marks.Era = d.era()
		copy(c.marks.Unshared[:], d.list())
	}
	if c.namesEpoch = len(d.rest) > 0; c.namesEpoch {
		var err error
		c.marks.Epoch, err = chain.ParseEpoch(d.take(len(d.rest)))
		d.failed = err != nil
	}
	return c, d.done()
}

// parseVotes adds those of a record of votes to some earlier ones.
func parseVotes(earlier []vote, body []byte) ([]vote, bool) {
	d := decoder{rest: body}
	votes := append(earlier, d.votes()...)
	return votes, d.done()
}

func (d *decoder) votes() []vote {
	const leastVoteSize = 7
	votes := make([]vote, d.count(leastVoteSize))
	for i := range votes {
		votes[i].parse(d)
	}
	return votes
}

func (v *vote) parse(d *decoder) {
	v.Kind, v.Bits = message.Kind(d.upTo(math.MaxUint8)), instance.Bits(d.upTo(uint64(instance.Both)))
	v.Slot = message.Slot{Lane: storedLanes[d.upTo(uint64(len(storedLanes)-1))], Number: d.uint()}
	v.Index, v.Round = int(d.upTo(instance.MaxMembers-1)), int(d.upTo(math.MaxInt))
	flags := d.upTo(allFlags)
	if flags&hasDigest != 0 {
		v.Digest = d.hash()
	}
	if flags&hasPayload != 0 {
		v.Payload = bytes.Clone(d.bytes())
	}
	if flags&hasExtent != 0 {
		v.stored = d.extent()
	}
}

// storable reports whether a message would be read back as it is written.
func storable(m *message.Message) bool {
	return m.Bits <= instance.Both && slices.Contains(storedLanes[:], m.Slot.Lane) &&
		m.Index >= 0 && m.Index < instance.MaxMembers && m.Round >= 0
}
