package store

import (
	"bytes"
	"reflect"
	"slices"
	"testing"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
)

func TestCommitHasSixFloorsInAFixedOrderAndThenThoseOfTheStreams(t *testing.T) {
	floors := [message.LaneBatch]uint64{
		message.LaneLog: 10, message.LaneQuorum: 11, message.LaneFirst: 12, message.LaneBit: 13, message.LaneRB: 14, message.LaneBV: 15,
	}
	est := message.Message{Kind: message.Est, Bits: instance.Both, Slot: message.Slot{Lane: message.LaneBV, Number: 20}, Index: 2, Round: 1}
	c := &commit{marks: Marks{Floors: floors, Fence: 16}, carried: []byte{}, blocks: []indexEntry{}, votes: []vote{{Message: est}}}
	format1 := []byte{
		10, 11, 12, 13, 14, 15, // floors
		16, 0, 0, 0, 0, // fence, synced, carried, indexed, blocks
		1, 6, 3, 5, 20, 2, 1, 0, // one vote
	}
	if got, ok := parseCommit(1, format1); !ok || !reflect.DeepEqual(got, c) {
		t.Errorf("a commit of format 1 is read as %+v, want %+v", got, c)
	}
	c.marks.Streams, c.unused, c.marks.Forgotten = []uint64{30, 31}, []uint64{40}, []uint64{50}
	c.horizon, c.base = 60, base{61, identity, 62}
	format2 := slices.Concat(format1[:6], []byte{2, 30, 31, 1, 40, 1, 50, 60, 61}, identity[:], []byte{62}, format1[6:])
	if got := c.append(nil); !bytes.Equal(got, format2) {
		t.Errorf("a commit is written as %v, and in format 2 as %v; other bytes need a new format", got, format2)
	}
	if got, ok := parseCommit(2, format2); !ok || !reflect.DeepEqual(got, c) {
		t.Errorf("a commit of format 2 is read as %+v, want %+v", got, c)
	}
}
