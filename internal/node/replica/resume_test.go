package replica

import (
	"slices"
	"testing"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/store"
)

// journal is a store that recovers some votes.
type journal struct {
	store.Store
	votes []message.Message
}

func (j journal) Recovered() ([]message.Message, store.Marks) { return j.votes, store.Marks{} }

// Machines run concurrently, so a height's INIT can reach the disk before that of
// the height before. The peers may need both proposals for a quorum.
func TestRestartedMemberProposesBelowItsLastProposal(t *testing.T) {
	b := newSubject(t, false, 0, 0, 0)
	b.Receive(1, []message.Message{vote(message.Est, 2, 1)})
	b.Receive(2, []message.Message{vote(message.Est, 2, 1)})
	run, _ := b.Tasks()
	for _, task := range run {
		if task.Slot == logSlot(2) {
			task.Run()
			b.Done(task)
		}
	}
	var err error
	if b.Replica, err = New(b.cfg, journal{b.store, b.Flush().Group.Votes}); err != nil {
		t.Fatal(err)
	}
	b.sent[1] = nil
	b.Up(1)
	b.hear(1, status(0))

	var heights []uint64
	for _, m := range b.sent[1] {
		if m.Kind == message.Init {
			heights = append(heights, m.Slot.Number)
		}
	}
	if slices.Sort(heights); !slices.Equal(heights, []uint64{1, 2}) {
		t.Errorf("it proposes at the heights %v", heights)
	}
}

// A peer may have queued them for the member as it was before it lost its data.
func TestRejoiningMemberBlamesNobodyForMessagesBeyondItsWindows(t *testing.T) {
	b := newSubject(t, true, 100, 100, 100)
	b.hear(1, vote(message.Echo, 101, 0), message.Message{Kind: message.Vouch, Slot: logSlot(2 * VouchWindow)})
	if st := b.Status(); len(st.Peers[1].Faults)+st.Slots+st.Wanted > 0 {
		t.Errorf("%+v", st)
	}
}

// The batch is named early, for a second height, while the one before it is under way.
func TestRestartedMemberOutlivesALostPayloadOfItsOwn(t *testing.T) {
	b, batch := newSubjectOf(t, largeCluster, false), batchOf("tx")
	whole := message.Message{Kind: message.Init, Slot: message.Slot{Lane: message.LaneBatch}, Digest: batch.Digest, Payload: batch.Payload}
	lost := message.Message{Kind: message.Init, Slot: message.Slot{Lane: message.LaneBatch, Number: 1}, Digest: batch.Digest}
	proposal := (&chain.Proposal{Names: []chain.Name{{Last: 0}}}).Encode()
	proposed := message.Message{Kind: message.Init, Slot: logSlot(1), Digest: instance.Sum(proposal), Payload: proposal}
	var err error
	if b.Replica, err = New(b.cfg, journal{b.store, []message.Message{whole, proposed, lost}}); err != nil {
		t.Fatal(err)
	}
	for k := 1; k < largeCluster; k++ {
		b.link(k, message.Standing{})
	}
	if b.count(2, message.Init) == 0 {
		t.Errorf("sent %v", b.sent[2])
	}
}
