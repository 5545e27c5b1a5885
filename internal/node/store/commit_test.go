package store

import (
	"bytes"
	"reflect"
	"testing"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
)

func TestFormat1HasSixFloorsInAFixedOrder(t *testing.T) {
	floors := [message.NumLanes]uint64{
		message.LaneLog: 10, message.LaneQuorum: 11, message.LaneFirst: 12, message.LaneBit: 13, message.LaneRB: 14, message.LaneBV: 15,
	}
	est := message.Message{Kind: message.Est, Bits: instance.Both, Slot: message.Slot{Lane: message.LaneBV, Number: 20}, Index: 2, Round: 1}
	c := &commit{marks: Marks{floors, 16}, carried: []byte{}, blocks: []indexEntry{}, votes: []vote{{Message: est}}}
	stored := []byte{
		10, 11, 12, 13, 14, 15, // floors
		16, 0, 0, 0, 0, // fence, synced, carried, indexed, blocks
		1, 6, 3, 5, 20, 2, 1, 0, // one vote
	}
	if got := c.append(nil); !bytes.Equal(got, stored) {
		t.Errorf("a commit is written as %v, and in format 1 as %v; other bytes need a new format", got, stored)
	}
	if got, ok := parseCommit(stored); !ok || !reflect.DeepEqual(got, c) {
		t.Errorf("a commit of format 1 is read as %+v, want %+v", got, c)
	}
}
