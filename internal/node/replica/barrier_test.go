package replica

import (
	"slices"
	"testing"
	"time"

	"github.com/dbft/dbft/internal/message"
)

func getReach(number uint64) message.Message {
	return message.Message{Kind: message.GetReach, Slot: logSlot(number)}
}

// lastSent returns the latest message of a kind to a peer.
func (b *subject) lastSent(peer int, kind message.Kind) *message.Message {
	b.t.Helper()
	for _, m := range slices.Backward(b.sent[peer]) {
		if m.Kind == kind {
			return &m
		}
	}
	b.t.Fatalf("member %d was sent no %v", peer, kind)
	return nil
}

func (b *subject) answerReach(peer int, height uint64) {
	b.hear(peer, message.ReachOf(b.lastSent(peer, message.GetReach).Slot.Number, height))
}

func (b *subject) beginBarrier() {
	b.Barrier()
	b.hear(1)
}

func TestReachCoversAHeightThatAnotherMayHaveCommitted(t *testing.T) {
	b := newSubject(t, false, 0, 0, 0)
	if b.hear(1, vote(message.Est, 1, 1), getReach(7)); message.ReachIn(b.lastSent(1, message.Reach)) != 0 {
		t.Error("one peer's vote has raised the reach")
	}
	b.hear(2, vote(message.Est, 1, 1))
	if b.hear(1, getReach(8)); b.count(1, message.Aux) == 0 || message.ReachIn(b.lastSent(1, message.Reach)) != 1 {
		t.Errorf("sent %v", b.sent[1])
	}
}

func TestBarrierWaitsForAQuorumAndForNoLiar(t *testing.T) {
	b := newSubject(t, false, 0, 0, 0)
	b.beginBarrier()
	b.answerReach(1, 1<<50)
	b.answerReach(2, 0)
	b.wait(time.Minute)
	if b.answerReach(3, 1); !b.barrier.isRunning || b.count(2, message.Join) > 0 {
		t.Fatalf("it did not just wait: %v", b.sent[2])
	}
	if b.adopt(blockWith("tx")); b.barrier.isRunning {
		t.Error("it waits for the liar's height")
	}
}

func TestLaterCallerAndLaterProcessTakeNoEarlierAnswer(t *testing.T) {
	b := newSubject(t, false, 0, 0, 0)
	b.beginBarrier()
	old := message.ReachOf(b.lastSent(1, message.GetReach).Slot.Number, 0)
	if first, second := b.Barrier(), b.Barrier(); first != 2 || second != 2 {
		t.Fatal("callers must share the next round")
	}
	for range 2 {
		b.hear(1, old)
		b.hear(2, old)
	}
	restarted := newSubject(t, false, 0, 0, 0)
	restarted.barrier.nonce = 1 << 32
	restarted.beginBarrier()
	restarted.hear(1, old)
	restarted.hear(2, old)
	if b.barrier.round != 2 || !b.barrier.isRunning || !restarted.barrier.isRunning {
		t.Errorf("%+v, and after a restart %+v", b.barrier, restarted.barrier)
	}
}

func TestBarrierAsksAgainInANewSession(t *testing.T) {
	b := newSubject(t, false, 0, 0)
	b.beginBarrier()
	b.Down(1, nil)
	b.Up(1)
	if b.hear(1, status(0)); b.count(1, message.GetReach) != 2 || b.count(2, message.GetReach) != 1 {
		t.Errorf("sent %v", b.sent)
	}
}

func TestBarrierHasAHeightRunInWhichOneMemberVotesAlone(t *testing.T) {
	b := newSubject(t, false, 0, 0)
	b.hear(1, vote(message.Aux, 1, 1))
	b.beginBarrier()
	b.answerReach(1, 1)
	if b.answerReach(2, 0); b.count(2, message.Join) > 0 {
		t.Error("it gave the height no time to commit by itself")
	}
	if b.wait(time.Second); b.lastSent(2, message.Join).Slot != logSlot(1) {
		t.Errorf("sent %v", b.sent[2])
	}
}

func TestFencedMemberHasNoSayInABarrier(t *testing.T) {
	b := newSubject(t, true, 0, 0, 0)
	b.beginBarrier()
	b.hear(1, getReach(1))
	b.answerReach(1, 0)
	if b.answerReach(2, 0); !b.barrier.isRunning || b.count(1, message.Reach) > 0 {
		t.Fatalf("%+v, sent %v", b.barrier, b.sent[1])
	}
	if b.answerReach(3, 0); b.barrier.isRunning {
		t.Error("the other three are a quorum")
	}
}

func TestFloodOfQuestionsGetsOneAnswerAndNoWrite(t *testing.T) {
	b := newSubject(t, false, 0, 0, 0)
	b.Receive(1, slices.Repeat([]message.Message{getReach(1)}, 1000))
	b.Tasks()
	if c := b.Flush(); c.Write || len(c.Sends[1]) != 1 || len(c.Sends[2]) != 0 {
		t.Errorf("%+v", c)
	}
}
