package replica

import (
	"strings"
	"testing"
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/alarm"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/store"
)

var lost = message.Standing{Fenced: true, Stranded: true}.Status()

// lastStanding returns what the replica has last told a peer.
func (b *subject) lastStanding(peer int) (s message.Standing) {
	for _, m := range b.sent[peer] {
		if m.Kind == message.Status {
			s = message.StandingIn(&m)
		}
	}
	return s
}

// grow has the replica adopt so many blocks.
func (b *subject) grow(s *chain.State, count int) {
	for range count {
		b.adopt(extend(s, ""))
	}
}

func TestRestoreIsAdvisedOnlyOnTheWordOfMoreThanT(t *testing.T) {
	b := newSubject(t, false, 0, 0, 0)
	if b.hear(3, lost); b.Alarms() != nil || b.Status().Fenced != (instance.Set{1 << 3}) {
		t.Fatalf("after one member's word: %+v", b.Status())
	}
	if b.hear(2, message.Standing{Fenced: true}.Status()); b.Alarms() != nil {
		t.Fatalf("member 2 needs no new block to pass its fence: %v", b.Alarms())
	}
	if b.hear(2, lost); !strings.Contains(b.Alarms()[alarm.NeedsRestore], "members 2, 3") {
		t.Fatalf("alarms: %v", b.Alarms())
	}
	if b.Down(2, nil); b.Alarms() != nil {
		t.Errorf("the alarm outlives its cause: %v", b.Alarms())
	}
}

func TestMembersThatHaveLostTheirDataDoNotSetEachOthersFence(t *testing.T) {
	b := newSubject(t, true, 100)
	for k := 2; k <= 3; k++ {
		b.Up(k)
		b.hear(k, lost)
	}
	if st := b.Status(); st.Fence != store.FenceUnknown || !b.lastStanding(1).Stranded || st.Conditions[alarm.NeedsRestore] == "" {
		t.Errorf("%+v", st)
	}
}

func TestRejoiningMemberIsStrandedUntilTheChainHasReachedItsFence(t *testing.T) {
	b := newSubject(t, true, 10, 10, 10)
	if s := b.lastStanding(2); !s.Fenced || !s.Stranded {
		t.Fatalf("%+v", s)
	}
	if b.hear(1, status(b.Status().Fence)); !b.lastStanding(2).Fenced || b.lastStanding(2).Stranded {
		t.Errorf("%+v", b.lastStanding(2))
	}
}

func TestPeerThatIsBehindCountsWhileItAdvances(t *testing.T) {
	b := newSubject(t, false, 9, 9, 0)
	b.grow(newChain(4, chain.Hash{}), 9)
	hopeless := func() bool { st := b.Status(); return st.Hopeless.Has(3) }
	if hopeless() {
		t.Fatal("it has had no time")
	}
	if b.wait(time.Minute); !hopeless() {
		t.Fatal("it has stood still")
	}
	if b.hear(3, status(1)); hopeless() {
		t.Error("it has advanced")
	}
}

func TestHeightIsStuckOnlyOnceItHasKeptSomethingWaiting(t *testing.T) {
	b := newSubject(t, false, 0, 0, 0)
	b.hear(3, message.Message{Kind: message.Join, Slot: logSlot(1)})
	b.wait(time.Hour)
	if b.submit("tx"); len(b.Status().Open) == 0 || b.Status().Stuck {
		t.Fatalf("one member's invitation: %+v", b.Status())
	}
	if b.wait(time.Minute); !b.Status().Stuck {
		t.Errorf("%+v", b.Status())
	}
}

// At n=7, two liars can invite two members into a height that the other three never hear of.
func TestHeightThatTheRestNeedNotFollowIsNotStuck(t *testing.T) {
	b := newSubjectOf(t, 7, false, 0, 0, 0, 0, 0, 0)
	for _, k := range []int{1, 5, 6} {
		b.hear(k, vote(message.Aux, 1, 1))
	}
	if b.wait(time.Hour); len(b.Status().Open) == 0 || b.Status().Stuck {
		t.Fatalf("%+v", b.Status())
	}
	if b.hear(2, vote(message.Aux, 1, 1)); b.Status().Stuck {
		t.Fatalf("it has had no time since t+1 correct members are in it: %+v", b.Status())
	}
	if b.wait(time.Minute); !b.Status().Stuck {
		t.Errorf("%+v", b.Status())
	}
}
