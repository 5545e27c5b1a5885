package store

import (
	"errors"
	"testing"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/lab/simdisk"
	"github.com/dbft/dbft/internal/message"
)

// The tests' small segments lower the limit of a record from 8 MiB to 16 KiB.

// values returns a group that echoes so many values, in slots that do not retire, and has a block.
func (w *workload) values(count int) *Group {
	g := &Group{Votes: []message.Message{w.propose(2)}}
	for range count {
		value, slot := w.bytes(), message.Slot{Lane: message.LaneQuorum, Number: uint64(w.rng.Uint32())}
		g.Votes = append(g.Votes, message.Message{Kind: message.Echo, Slot: slot, Digest: instance.Sum(value), Payload: value})
	}
	g.Blocks = append(g.Blocks, w.build())
	g.Marks = w.marks
	return g
}

// records returns where the records of a store's segment lie.
func records(d *Disk, im image) (all []extent) {
	segment := im[journalName(d.generation)]
	for offset := int64(headerSize); ; offset = all[len(all)-1].end() {
		f, _, ok := salt(le.Uint32(segment[64:])).parseRecord(segment[offset:], offset)
		if !ok {
			return all
		}
		all = append(all, extent{offset, frameSize + f.size})
	}
}

func TestNoRecordGrowsWithAGroupOrWithTheLiveVotes(t *testing.T) {
	disk, w := simdisk.New(1), newWorkload(1, 0, 3000, 9000)
	d := mustOpen(t, testDir, options(disk))
	var m model
	for range 4 {
		g := w.values(300) // and so the segment outgrows the reader's window
		must(t, d.Append(g))
		m = m.with(g)
		for _, r := range records(d, imageOf(disk)) {
			if r.size > d.folder.segmentSize+1024 {
				t.Fatalf("a record has %d bytes", r.size)
			}
		}
		disk.Crash()
		d = mustOpen(t, testDir, options(disk))
		mustHold(t, d, m)
	}
}

func TestAVoteLargerThanTheLimitHasARecordToItself(t *testing.T) {
	disk := simdisk.New(1)
	g := newWorkload(1, readAhead+1).values(2)
	must(t, mustOpen(t, testDir, options(disk)).Append(g))
	disk.Crash()
	mustHold(t, mustOpen(t, testDir, options(disk)), model{}.with(g))
}

func TestAGroupOfManyRecordsIsStoredWholeOrNotAtAll(t *testing.T) {
	for seed := range uint64(brief(8, 2)) {
		for steps, err := 0, simdisk.ErrIO; err != nil; steps++ {
			disk, w := simdisk.New(seed), newWorkload(seed, 5000)
			d := mustOpen(t, testDir, options(disk))
			first, second := w.values(8), w.values(12)
			must(t, d.Append(first)) // which fills the segment, so the next has to repeat its votes
			disk.FailAfter(steps)
			before := model{}.with(first)
			allowed := []model{before.with(second), before}
			if err = d.Append(second); err == nil {
				allowed = allowed[:1]
			} else if !errors.Is(err, simdisk.ErrIO) {
				t.Fatal(err)
			}
			disk.Crash()
			disk.FailAfter(-1)
			reopened, mismatch := Open(testDir, options(disk))
			if mismatch == nil {
				_, mismatch = holds(reopened, allowed...)
			}
			if mismatch != nil {
				t.Fatalf("seed %d, after %d steps: %v", seed, steps, mismatch)
			}
		}
	}
}

func TestDamageToAnyRecordOfALargeCommitIsRefused(t *testing.T) {
	disk := simdisk.New(1)
	d := mustOpen(t, testDir, options(disk))
	must(t, d.Append(newWorkload(1, 5000).values(12)))
	crashed, all := imageOf(disk), records(d, imageOf(disk))
	for _, r := range all[:len(all)-1] { // the last could be torn
		name := journalName(d.generation)
		wantDamage(t, refused(t, crashed.flip(name, r.position+5)), name, rejoin)
	}
	must(t, d.Close())
	for _, r := range records(d, imageOf(disk)) {
		name := journalName(d.generation)
		wantDamage(t, refused(t, imageOf(disk).flip(name, r.end()-1)), name, rejoin)
	}
}

func TestAFrameIsFoundAtTheEdgeOfTheReadersWindow(t *testing.T) {
	h := &journalHeader{salt: 7, version: formatVersion}
	for at := int64(readAhead - 2*frameSize); at <= readAhead; at += 4 {
		segment := h.salt.appendFrame(make([]byte, at), kindVotes, at, nil)
		f := &folder{fs: image{spareName: segment}.disk(1), dir: testDir}
		r := &journalReader{file: namedFile{f, spareName}, size: int64(len(segment))}
		if !r.anyFrame(h, 0) || r.anyFrame(h, at+1) {
			t.Fatalf("a frame at %d is missed, or found beyond it", at)
		}
	}
}

func TestOnlyEachLanesLastRetiredIsKept(t *testing.T) {
	retired := func(lane message.Lane, number uint64) message.Message {
		return message.Message{Kind: message.Retired, Slot: message.Slot{Lane: lane, Number: number}}
	}
	disk := simdisk.New(1)
	d := mustOpen(t, testDir, options(disk))
	must(t, d.Append(&Group{Votes: []message.Message{retired(message.LaneBit, 1), retired(message.LaneRB, 2)}}))
	must(t, d.Append(&Group{Votes: []message.Message{retired(message.LaneBit, 3), retired(message.LaneBit, 4)}}))
	disk.Crash()
	mustHold(t, mustOpen(t, testDir, options(disk)), model{votes: []message.Message{retired(message.LaneRB, 2), retired(message.LaneBit, 4)}})
}
