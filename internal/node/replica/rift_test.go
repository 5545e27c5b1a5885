package replica

import (
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/alarm"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/store"
)

// link starts a new session, in which a peer says something first.
func (b *subject) link(peer int, s message.Standing) {
	b.sent[peer] = nil
	b.Up(peer)
	b.hear(peer, s.Status())
}

// wantRift checks a peer's rift, and that nobody has been blamed or has failed.
func (b *subject) wantRift(peer int, want Rift) {
	b.t.Helper()
	if p := b.Status().Peers[peer]; p.Rift != want || p.Known != (want == "") || len(p.Faults) > 0 || b.Err() != nil {
		b.t.Fatalf("member %d: %+v, error %v; want the rift %q", peer, p, b.Err(), want)
	}
}

// otherBlocks returns the first blocks of a chain whose first transaction is tx.
func otherBlocks(tx string, count int) []*chain.Block {
	s := newChain(4, chain.Hash{})
	blocks := []*chain.Block{extend(s, tx, chain.Name{Member: 1})}
	for len(blocks) < count {
		blocks = append(blocks, extend(s, ""))
	}
	return blocks
}

func at(b *chain.Block) message.Standing {
	return message.Standing{Height: b.Height, Head: message.Tag(b.Hash)}
}

func TestPeerOnAnotherChainIsToldSoAndNothingElse(t *testing.T) {
	b := newSubject(t, false, 1, 1)
	b.adopt(blockWith("ours"))
	b.submit("tx")
	b.link(3, at(blockWith("theirs")))
	b.hear(3, vote(message.Est, 99, 1), message.Message{Kind: message.GetBlock, Slot: logSlot(1)})
	if b.wantRift(3, otherChain); len(b.sent[3]) != 1 || !b.lastStanding(3).Forked || len(b.serves) > 0 || b.Alarms() != nil {
		t.Fatalf("sent %v, alarms %v", b.sent[3], b.Alarms())
	}
	b.hear(2, message.Standing{Height: 7, Forked: true}.Status())
	if text := b.Alarms()[alarm.OtherChain]; !strings.Contains(text, "members 2, 3") {
		t.Fatalf("alarms %v", b.Alarms())
	}
	b.link(3, at(blockWith("ours")))
	b.wantRift(3, "")
}

func TestChainsAreComparedBeyondTheHistory(t *testing.T) {
	ahead, ours := newSubject(t, false, 0, 0), otherBlocks("ours", recentBlocks+2)
	for _, block := range ours {
		ahead.adopt(block)
	}
	ahead.serves = nil
	ahead.link(3, at(blockWith("theirs")))
	probe, err := ahead.serves[0].Messages(ahead.store)
	if err != nil {
		t.Fatal(err)
	}
	for tx, want := range map[string]Rift{"theirs": otherChain, "ours": ""} {
		behind := newSubject(t, false, 1, 1)
		behind.adopt(blockWith(tx))
		behind.link(3, at(ours[len(ours)-1]))
		behind.hear(3, probe...)
		behind.wantRift(3, want)
	}
}

func TestPeerThatIsAheadIsOnAnotherChainOnceThisOneDiffers(t *testing.T) {
	b, theirs := newSubject(t, false, 0, 0, 5000), otherBlocks("theirs", 2)
	b.hear(3, vouch(theirs[0]), vouch(theirs[1]))
	b.wantRift(3, "")
	b.adopt(blockWith("ours"))
	if b.wantRift(3, otherChain); b.catchUp.wanted[2].vouched.Has(3) {
		t.Error("its word still counts")
	}
}

func TestBlockOfAnotherChainIsNotAdopted(t *testing.T) {
	b, ours := newSubject(t, false, 1, 1, 1), otherBlocks("ours", 2)
	b.adopt(ours[0])
	b.adopt(otherBlocks("theirs", 2)[1])
	b.wantRift(1, otherChain)
	b.wantRift(2, otherChain)
	if b.height() != 1 || b.catchUp.buffered != 0 {
		t.Fatalf("%+v", b.Status())
	}
	b.link(1, at(ours[1]))
	b.link(2, at(ours[1]))
	if b.adopt(ours[1]); b.Status().Head != ours[1].Hash {
		t.Errorf("once they are mended: %+v", b.Status())
	}
	b.wantRift(1, "")
}

func TestVotesCountOnlyWithinAnEra(t *testing.T) {
	const era, own, known = 7, 70, 71
	for _, c := range []struct {
		peer message.Standing
		want Rift
	}{
		{message.Standing{Era: era, Copy: known, YourCopy: own}, ""},
		{message.Standing{Era: era, Copy: store.Rejoined}, ""},
		{message.Standing{Blank: true, Fenced: true}, ""},
		{message.Standing{}, peerNotRestored},
		{message.Standing{Era: era + 1, Copy: known}, otherRestore},
		{message.Standing{Era: era, Copy: known + 1}, peerRestoredAgain},
		{message.Standing{Era: era, Copy: known, YourCopy: own + 1}, selfRestoredAgain},
	} {
		b := newSubject(t, false)
		b.marks.Era = store.Era{ID: era}.With(0, own)
		b.Up(1)
		b.Receive(1, []message.Message{message.Standing{Era: era, Copy: known}.Status()})
		if first := b.Flush(); !first.Write || first.Group.Marks.Era.Copy(1) != known {
			t.Fatalf("the peer's folder is not on record: %+v", first)
		}
		b.link(1, c.peer)
		b.wantRift(1, c.want)
	}
	b := newSubject(t, false)
	b.link(1, message.Standing{Era: era, Copy: known})
	b.wantRift(1, selfNotRestored)
}

func TestStatusIsTheFirstMessageOfASession(t *testing.T) {
	b := newSubject(t, false, 0, 0)
	b.submit("tx")
	if b.link(3, message.Standing{}); b.sent[3][0].Kind != message.Status || b.count(3, message.Init) == 0 {
		t.Errorf("sent %v", b.sent[3])
	}
}

func TestRejoiningMemberEntersAnEraThatNoLiarSets(t *testing.T) {
	b := newSubject(t, true)
	b.link(3, message.Standing{Era: 9, Copy: 93})
	if b.link(1, message.Standing{Era: 7, Copy: 71, Height: 50}); !b.isBlank() {
		t.Fatalf("marks %+v", b.marks)
	}
	b.link(2, message.Standing{Era: 7, Copy: 72, Height: 50})
	b.wait(time.Second)
	b.wantRift(3, otherRestore)
	if s := b.lastStanding(1); s.Era != 7 || s.Copy != store.Rejoined || s.YourCopy != 71 || b.marks.Fence != 50+3*pipeline {
		t.Errorf("it says %+v, with the fence %d", s, b.marks.Fence)
	}
}

func TestOlderCopyOfAFolderRejoinsOnTheWordOfMoreThanT(t *testing.T) {
	b := newSubject(t, false)
	b.link(3, message.Standing{YourHeight: 1 << 40})
	b.link(3, message.Standing{YourHeight: 1 << 40})
	if b.hear(3, vote(message.Est, 1, 1)); b.isFenced() {
		t.Fatal("one member's word has fenced it")
	}
	b.link(1, message.Standing{Height: 3, YourHeight: 3})
	b.link(2, message.Standing{Height: 3, YourHeight: 3})
	b.hear(1, vote(message.Est, 1, 1))
	if b.marks.Fence != 3+3*pipeline || slices.ContainsFunc(b.sent[1], func(m message.Message) bool { return m.Kind.IsVote() }) {
		t.Errorf("%+v, sent %v", b.Status(), b.sent[1])
	}
	if b.adopt(blockWith("tx")); b.Alarms()[alarm.OtherChain] != putBackText {
		t.Errorf("alarms %v", b.Alarms())
	}
}

func TestMemberNoticesThatTooManyAreBehindItsChain(t *testing.T) {
	b := newSubject(t, false, 0, 0, 0)
	if b.grow(newChain(4, chain.Hash{}), pipeline+1); b.Alarms() != nil {
		t.Fatalf("their claims may be late: %v", b.Alarms())
	}
	b.link(1, message.Standing{Height: 1})
	b.link(2, message.Standing{})
	if b.link(3, message.Standing{}); b.Alarms() != nil {
		t.Fatalf("one may be slow and one may lie: %v", b.Alarms())
	}
	if b.link(1, message.Standing{}); !strings.Contains(b.Alarms()[alarm.OtherChain], "members 1, 2, 3 has been put back") {
		t.Errorf("alarms %v", b.Alarms())
	}
}

func TestPeerIsToldTheHeightThatItHasClaimedUnlessItRejoins(t *testing.T) {
	b := newSubject(t, false, 9)
	for _, c := range []struct {
		says message.Standing
		want uint64
	}{{message.Standing{Height: 2}, 9}, {message.Standing{Fenced: true}, 9}, {message.Standing{}, 0}} {
		if b.link(1, c.says); b.lastStanding(1).YourHeight != c.want {
			t.Errorf("after %+v it is told %+v", c.says, b.lastStanding(1))
		}
	}
}

// A peer with a slow disk sends to a member's next process what it had to say to the last.
func TestMemberWithoutBlocksIsOnNoOtherChain(t *testing.T) {
	b := newSubject(t, true)
	b.link(1, message.Standing{Height: 7, Forked: true})
	b.wantRift(1, "")
}
