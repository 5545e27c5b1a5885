package replica

import (
	"cmp"
	"slices"
	"time"

	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
)

// descent finds the hashes of the blocks that an invited node lacks, if fewer than t+1 members vouch
// for them. The invitation has that of the last, and each header that of the block before, so one holder is enough.
type descent struct {
	*shared
	// known descends from the invitation's block. Beyond the window of vouches it keeps one hash
	// in each window's length, from which the rest are found again.
	known []knownHash

	source   int
	askedTo  uint64 // the lowest height that the source has been asked for, or 0
	askedAt  time.Duration
	timeouts int
}

type knownHash struct {
	height uint64
	hash   chain.Hash
}

// advance returns the hashes of the next blocks, once it has come down to them. It starts when the
// chain has stood still for a while, and rests while the node has another way forward.
func (d *descent) advance(stillSince time.Duration, isNeeded bool) []knownHash {
	e, next := d.peers.epoch, d.height()+1
	if next > e.Since {
		d.known = nil
		return nil
	}
	if d.known == nil && isNeeded && d.clock.due(stillSince+descentPatience) {
		d.known = []knownHash{{e.Since, e.Hash}}
	}
	d.known = d.known[:d.countFrom(next)]
	if len(d.known) == 0 || d.lowest().height == next {
		return d.known[d.countFrom(next+VouchWindow):]
	} else if isNeeded {
		d.ask(next)
	}
	return nil
}

func (d *descent) lowest() knownHash { return d.known[len(d.known)-1] }

// countFrom counts the known hashes at a height or above.
func (d *descent) countFrom(height uint64) int {
	count, _ := slices.BinarySearchFunc(d.known, height-1, func(k knownHash, below uint64) int { return cmp.Compare(below, k.height) })
	return count
}

// ask asks for a run of headers, which come in order. The peers take turns, so liars can only delay it.
func (d *descent) ask(next uint64) {
	from := d.lowest().height
	if isOpen := d.askedTo != 0 && from >= d.askedTo && from < d.askedTo+maxHeadersAsked; isOpen {
		if !d.clock.due(d.deadline()) {
			return
		}
		d.source, d.timeouts = d.source+1, d.timeouts+1
	}
	for range d.group.N {
		if d.source %= d.group.N; d.peers.linked.Has(d.source) && d.peers.all[d.source].height >= from {
			d.askedTo, d.askedAt = max(minus(from, maxHeadersAsked), next)+1, d.clock.now
			for h := from; h >= d.askedTo; h-- {
				d.peers.send(d.source, message.Message{Kind: message.GetBlock, Slot: logSlot(h), Digest: packParts(allParts)})
			}
			d.clock.due(d.deadline())
			return
		}
		d.source++
	}
	d.askedTo = 0
}

func (d *descent) deadline() time.Duration {
	return d.askedAt + doubled(fetchPatience, d.timeouts/d.group.N, maxFetchPatience) + d.pace.roundTrip()
}

func (d *descent) onHeader(m *message.Message) {
	if len(d.known) == 0 || d.lowest() != (knownHash{m.Slot.Number, m.Digest}) || m.Slot.Number <= d.height()+1 {
		return
	}
	header, err := chain.ParseHeader(m.Payload)
	if err != nil {
		return
	}
	if h := m.Slot.Number; len(d.known) > 1 && h%VouchWindow != 0 && h > d.height()+VouchWindow {
		d.known = d.known[:len(d.known)-1]
	}
	d.known = append(d.known, knownHash{m.Slot.Number - 1, header.Parent})
}
