package replica

import (
	"cmp"
	"errors"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/store"
)

var lack = message.Message{Kind: message.Header, Slot: logSlot(1), Digest: emptyDigest}

// withDamage returns a replica that has committed a block, and has asked member 1 for a copy.
func withDamage(t *testing.T) (*subject, *chain.Block) {
	b, block := newSubject(t, false, 0, 0, 0), blockWith("tx")
	b.adopt(block)
	clear(b.sent[:])
	b.Repair([]store.Damage{{Height: 1, Hash: block.Hash}})
	b.hear(1)
	b.expectAsked(1, 0, 0)
	return b, block
}

func (b *subject) expectAsked(times ...int) {
	b.t.Helper()
	if got := []int{b.count(1, message.GetBlock), b.count(2, message.GetBlock), b.count(3, message.GetBlock)}; !slices.Equal(got, times) {
		b.t.Fatalf("the peers were asked %v times, want %v", got, times)
	}
}

func TestRepairPassesLiarsAndTakesOneTrueCopy(t *testing.T) {
	b, block := withDamage(t)
	b.hear(1, BlockMessages(blockWith("another"))[0])
	b.expectAsked(1, 1, 0)
	b.hear(2, BlockMessages(block)[0], BlockMessages(blockWith("another"))[1])
	b.expectAsked(1, 1, 1)
	if b.faults(1, WrongBlock) != 1 || b.faults(2, WrongBlock) != 1 {
		t.Errorf("%+v", b.Status().Peers)
	}
	b.Receive(3, BlockMessages(block))
	if c := b.Flush(); len(c.Repairs) != 1 || c.Repairs[0].Verify(block.Parent) != nil || c.Repairs[0].Hash != block.Hash {
		t.Errorf("%+v", c)
	}
}

func TestRepairTakesALateCopy(t *testing.T) {
	b, block := withDamage(t)
	b.wait(repairPatience)
	b.expectAsked(1, 1, 0)
	b.Receive(3, BlockMessages(blockWith("unasked")))
	if b.Receive(1, BlockMessages(block)); len(b.Flush().Repairs) != 1 {
		t.Error("the copy was dropped")
	}
}

func TestRepairWaitsForAPeerWhosePiecesKeepComing(t *testing.T) {
	b, block := withDamage(t)
	for range 2 { // but the same piece counts once
		b.wait(repairPatience - 1)
		b.hear(1, BlockMessages(block)[0])
		b.expectAsked(1, 0, 0)
	}
	b.wait(1)
	b.expectAsked(1, 1, 0)
}

func TestMissingBlockIsAskedForEverMoreRarely(t *testing.T) {
	b, _ := withDamage(t)
	for round, rest := range []time.Duration{repairPatience, 2 * repairPatience} {
		b.hear(1, lack)
		b.hear(2, lack)
		b.hear(3, lack)
		if d, _ := b.Damage(); d.Missing != nil {
			t.Fatalf("%+v", d)
		}
		b.wait(rest - 1)
		b.Down(1, nil) // and reconnecting gets it no further turn
		b.Up(1)
		b.hear(1)
		b.expectAsked(round+1, round+1, round+1)
		b.wait(1)
		b.expectAsked(round+2, round+1, round+1)
	}
	if d, _ := b.Damage(); !slices.Equal(d.Missing, []uint64{1}) {
		t.Errorf("%+v", d)
	}
	if b.faults(1, WrongBlock) > 0 {
		t.Error("to lack a block is no fault")
	}
}

func TestBlocksThatNobodyHasHoldUpNoOthers(t *testing.T) {
	b := newSubject(t, false, 0)
	var damaged []store.Damage
	for height := range uint64(10 * MaxRepairs) {
		damaged = append(damaged, store.Damage{Height: height + 1, Hash: chain.Hash{1}})
	}
	b.Repair(damaged)
	for range 10 {
		b.wait(maxRepairPatience)
	}
	if last := b.sent[1][len(b.sent[1])-1]; b.count(1, message.GetBlock) != len(damaged) || last.Slot.Number != 10*MaxRepairs {
		t.Errorf("%d requests, the last for %v", b.count(1, message.GetBlock), last.Slot)
	}
}

func TestCatchUpTurnsAtOnceFromAPeerThatLacksABlock(t *testing.T) {
	b := newSubject(t, false, 1, 1, 1)
	for k := 1; k <= 3; k++ {
		b.hear(k, message.Message{Kind: message.Vouch, Slot: logSlot(1), Digest: blockWith("tx").Hash})
	}
	for range 5 {
		b.hear(1, lack)
		b.hear(2, lack)
		b.hear(3, lack)
	}
	if b.expectAsked(2, 1, 1); b.faults(1, WrongBlock) > 0 {
		t.Error("to lack a block is no fault")
	}
}

func TestHashesThatCouldNotBeReadAreSentAgain(t *testing.T) {
	b := newSubject(t, false, 0, 0, 0)
	b.adopt(blockWith("tx"))
	b.wait(announceDelay)
	b.Unvouched()
	b.wait(fetchPatience)
	if b.wait(announceDelay); b.count(3, message.Vouch) != 2 {
		t.Errorf("sent %v", b.sent[3])
	}
}

// rotten is a store whose summaries cannot be read.
type rotten struct {
	journal
	damage error
}

func (r *rotten) Summary(height uint64) (*chain.Header, []byte, error) {
	header, summary, err := r.journal.Summary(height)
	return header, summary, cmp.Or(r.damage, err)
}

func TestStandbyHoldsAllBackUntilTheRepair(t *testing.T) {
	b, block := withDamage(t)
	echo := batchVote(message.Echo, 3, 0, "echoed")
	echo.Payload = batchOf("echoed").Payload
	st := &rotten{journal{b.store, []message.Message{echo}}, &store.DamageError{Height: 1}}
	var err error
	if b.Replica, err = New(b.cfg, st); err != nil || b.Flush().Suspect != 1 {
		t.Fatalf("no block is suspected: %v", err)
	}
	clear(b.sent[:])
	b.Up(1)
	b.Repair([]store.Damage{{Height: 1, Hash: block.Hash}})
	b.submit("held")
	if b.hear(1, status(1), batchVote(message.Fetch, 3, 0, "echoed")); len(b.sent[1]) != 1 {
		t.Fatalf("sent %v", b.sent[1])
	}
	b.expectAsked(1, 0, 0)

	st.damage = nil
	b.Repair(nil)
	b.hear(1)
	if got := b.Status(); got.Height != 1 || got.Linked != 2 || got.PoolTxs != 1 || b.count(1, message.Status) != 1 || b.count(1, message.Answer) != 1 {
		t.Errorf("%+v; sent %v", got, b.sent[1])
	}
}

// withLostPayloads restarts a replica on votes that have only their digests.
func withLostPayloads(t *testing.T, votes ...message.Message) *subject {
	b := newSubject(t, false)
	for i := range votes {
		votes[i].Payload = nil
	}
	var err error
	if b.Replica, err = New(b.cfg, journal{b.store, votes}); err != nil {
		t.Fatal(err)
	}
	for k := 1; k <= 3; k++ {
		b.Up(k)
		b.hear(k, status(0))
	}
	return b
}

func TestEchoWhosePayloadIsLostStillBinds(t *testing.T) {
	b := withLostPayloads(t, batchVote(message.Echo, 2, 0, "echoed"), batchVote(message.Echo, 3, 0, "echoed"))
	b.hear(2, batchVote(message.Fetch, 3, 0, "echoed"), batchVote(message.Init, 2, 0, "echoed"))
	b.hear(3, batchVote(message.Init, 3, 0, "another"))
	echoes := slices.DeleteFunc(b.sent[1], func(m message.Message) bool { return m.Kind != message.Echo })
	if len(echoes) != 1 || echoes[0].Index != 2 || b.count(2, message.Answer) > 0 {
		t.Errorf("it echoes %v, and sends %v", echoes, b.sent[2])
	}
}

func TestOwnBatchThatIsLostEndsItsGeneration(t *testing.T) {
	b := withLostPayloads(t, batchVote(message.Init, 0, 0, "own"), batchVote(message.Echo, 0, 0, "own"))
	b.submit("next")
	b.expect("broadcast", b.numbers(1, message.Init), chain.Closing(0))
}

func TestLostProposalOfFormat1IsRefused(t *testing.T) {
	b := newSubject(t, false)
	_, err := New(b.cfg, journal{b.store, []message.Message{{Kind: message.Echo, Slot: logSlot(1), Digest: instance.Digest{1}}}})
	if !errors.Is(err, store.ErrDamaged) || !strings.Contains(err.Error(), "--rejoin") {
		t.Errorf("got %v", err)
	}
}
