package sim

import (
	"fmt"
	"slices"
	"testing"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
)

const zero, one = instance.OnlyZero, instance.OnlyOne

// script is an attack that a test plays step by step. It speaks for the mute members,
// and holds back or drops the votes of the others.
type script struct {
	*world
	t          *testing.T
	hold, drop func(v sentVote) bool // or nil
	sent, held []sentVote
	events     transcript
}

type sentVote struct {
	from, to int
	message.Message
}

// newScript returns once the links are up, and before the members propose.
func newScript(t *testing.T, scenario *Scenario) *script {
	s := &script{t: t}
	s.world = newWorld(scenario, &s.events)
	s.setUp()
	s.attacker = s
	for s.world.events[0].at < s.Inputs[0].At {
		s.step()
	}
	return s
}

func (s *script) transmit(from, to int, msgs []message.Message) {
	for _, m := range msgs {
		v := sentVote{from, to, m}
		s.sent = append(s.sent, v)
		switch {
		case s.hold != nil && s.hold(v):
			s.held = append(s.held, v)
		case s.drop == nil || !s.drop(v):
			s.net.launch(from, to, []message.Message{m}, s.now+s.Delay)
		}
	}
}

// tell has a vote of a mute member reach some members at once.
func (s *script) tell(from int, vote message.Message, members ...int) {
	vote.Slot = s.Protocol.slot()
	for _, to := range members {
		s.net.launch(from, to, []message.Message{vote}, s.now)
	}
}

// settle runs until nothing is left but the votes that are held back.
func (s *script) settle() {
	s.t.Helper()
	for s.step() {
	}
	if v := s.check.violation; v != nil {
		s.t.Fatalf("%v, seed %d: %v", s.Scenario, s.Seed, v)
	}
}

// holdOnly changes which votes are held back, if any, and settles.
func (s *script) holdOnly(hold func(sentVote) bool) {
	s.t.Helper()
	s.hold = hold
	s.held = slices.DeleteFunc(s.held, func(v sentVote) bool {
		if hold != nil && hold(v) {
			return false
		}
		s.net.launch(v.from, v.to, []message.Message{v.Message}, s.now)
		return true
	})
	s.settle()
}

// finish lets all votes through, and reports whether every correct member then has its result.
func (s *script) finish() bool {
	s.t.Helper()
	s.holdOnly(nil)
	return s.check.isSatisfied()
}

func (s *script) expectResult(want string) {
	s.t.Helper()
	expect(s.t, "all decide", s.finish(), true)
	expect(s.t, "the result", s.check.answers[0], want)
}

// decided reports whether a member has decided a bit in a round of an instance.
func (s *script) decided(member, index, round int, bit instance.Bit) bool {
	return slices.ContainsFunc(s.events.entries, func(e *entry) bool {
		_, ok := e.peers[index]
		return ok && e.node == member && e.text == fmt.Sprintf("decides %d in round %d of %v[%%s]", bit, round, s.Protocol.slot())
	})
}

func (s *script) votesOf(member int, chosen func(sentVote) bool) []sentVote {
	return slices.DeleteFunc(slices.Clone(s.sent), func(v sentVote) bool { return v.from != member || !chosen(v) })
}

func (s *script) lastRoundOf(member int) int {
	votes := s.votesOf(member, func(sentVote) bool { return true })
	return votes[len(votes)-1].Round
}

func binaryVote(kind message.Kind, round int, bits instance.Bits) message.Message {
	return message.Message{Kind: kind, Round: round, Bits: bits}
}

func carrying(kind message.Kind, value string) message.Message {
	return message.Message{Kind: kind, Digest: instance.Sum([]byte(value)), Payload: []byte(value)}
}

func TestUnanimityDecidesOneInRound1AndZeroInRound2WithoutTimers(t *testing.T) {
	for bit, round := range []int{2, 1} {
		s := newScript(t, bare(Binary, nil, same(7, fmt.Sprint(bit))...))
		s.expectResult(fmt.Sprint(bit))
		expect(t, "message delays", int((s.check.decidedAt-s.Inputs[0].At)/s.Delay), 2*round)
		for k := range s.Members {
			expect(t, "decided in that round", s.decided(k, 0, round, instance.Bit(bit)), true)
			expect(t, "the last round voted in", s.lastRoundOf(k), round)
		}
	}
}

func TestDecidingIsNotStopping(t *testing.T) {
	for _, decidersStop := range []bool{false, true} {
		s := newScript(t, bare(Binary, []int{0}, "0", "1", "1", "0"))
		s.drop = func(v sentVote) bool { return decidersStop && v.from == 1 && v.Round > 1 }
		// Members 1 and 2 send AUX {1}, and member 3 AUX {0}. Only member 1 gets a quorum for 1.
		s.hold = func(v sentVote) bool { return v.to == 3 && v.Bits == one || v.to != 3 && v.Bits == zero }
		s.tell(0, binaryVote(message.Est, 1, one), 1, 2)
		s.tell(0, binaryVote(message.Aux, 1, one), 1)
		s.settle()
		expect(t, "member 1 has decided", s.decided(1, 0, 1, 1), true)
		s.tell(0, binaryVote(message.Est, 1, zero), 1, 2, 3)
		s.holdOnly(func(v sentVote) bool { return v.to == 3 && v.Bits == one })
		expect(t, "all decide", s.finish(), !decidersStop)
	}
}

func TestHaltedMemberStillEchoesEarlierRounds(t *testing.T) {
	for _, echoes := range []bool{true, false} {
		s := newScript(t, bare(Binary, []int{0}, "0", "0", "1", "1"))
		s.hold = func(v sentVote) bool { return v.to == 1 && v.Kind == message.Est && v.Round == 1 && v.Bits == one }
		help := func(kind message.Kind, round int, bits instance.Bits, to ...int) {
			s.tell(0, binaryVote(kind, round, bits), to...)
			s.settle()
		}
		help(message.Est, 1, one, 2) // member 2 alone gets 1 into bin_values, and sends AUX {1}
		for round := 1; round <= 4; round++ {
			help(message.Est, round, zero, 1, 2, 3)
			help(message.Aux, round, zero, 1, 2)
			if round == 2 {
				help(message.Est, 2, one, 1, 2) // the deciders see dissent, and go on to the halt
			}
		}
		expect(t, "member 1 has decided", s.decided(1, 0, 2, 0), true)
		expect(t, "member 1's last round", s.lastRoundOf(1), 4)
		expect(t, "member 3's results so far", s.check.members[3].answered.Len(), 0)
		s.drop = func(v sentVote) bool { return !echoes && v.from == 1 }
		expect(t, "all decide", s.finish(), echoes)
	}
}

func TestLongPartitionLeavesNoLongTimeout(t *testing.T) {
	s := newScript(t, bare(Binary, nil, "0", "1", "0", "1"))
	s.hold = func(v sentVote) bool { return v.from/2 != v.to/2 }
	s.settle() // lets every timer run out
	for k := range s.Members {
		expect(t, "the last round in the partition", s.lastRoundOf(k), 1)
	}
	expect(t, "the time that timers have taken", s.now, s.Inputs[0].At+s.Delay)
	expect(t, "all decide after it", s.finish(), true)
}

// With 2t+1 ECHOs for a READY, both halves would deliver at n=5, and at most n above.
func TestSplitSenderCannotForkAGroupOfAnySize(t *testing.T) {
	for n := 4; n <= 13; n++ {
		liars := []int{0, 1, 2, 3}[:instance.Group{N: n}.T()]
		s := newScript(t, bare(RB, liars, same(n, "v")...))
		s.hold = func(v sentVote) bool { return v.from%2 != v.to%2 }
		for _, k := range s.correct() {
			story := []string{"even", "odd"}[k%2]
			s.tell(0, carrying(message.Init, story), k)
			for _, from := range liars {
				s.tell(from, carrying(message.Echo, story), k)
				s.tell(from, carrying(message.Ready, story), k)
			}
		}
		s.settle()
		expect(t, fmt.Sprint("all deliver the same at n=", n), s.finish(), true)
	}
}

func TestFaultyFirstMemberOverridesUnanimityOnlyUnderThePapersRule(t *testing.T) {
	for p, want := range map[Protocol]string{First: "0:w", Quorum: "1:v", All: "0:w 1:v 2:v 3:v"} {
		s := newScript(t, bare(p, []int{0}, same(4, "v")...))
		s.tell(0, carrying(message.Init, "w"), 1, 2, 3)
		s.expectResult(want)
	}
}

func TestFastPathAcceptsAfterProposingZeroAndEchoesZero(t *testing.T) {
	scenario := bare(All, []int{0}, same(4, "v")...)
	scenario.Bare.Absent = map[int]instance.Set{1: setOf(3)} // a lone 0, which never enters bin_values
	s := newScript(t, scenario)
	s.hold = func(v sentVote) bool { return v.Index == 0 }
	s.settle()
	expect(t, "the member that proposed 0 decided 1 in round 1", s.decided(1, 3, 1, 1), true)
	isEstimate := func(v sentVote) bool { return v.to == 1 && v.Index == 3 && v.Kind == message.Est && v.Round == 1 }
	expect(t, "ESTs on the fast path", len(s.votesOf(2, isEstimate)), 0)
	s.tell(0, message.Message{Kind: message.Est, Index: 3, Round: 1, Bits: zero}, 2)
	s.settle()
	echoes := s.votesOf(2, isEstimate)
	expect(t, "one echo of 0 after t+1 zeros", len(echoes) == 1 && echoes[0].Bits == zero, true)
	s.expectResult("1:v 2:v 3:v")
}

func TestWrongGuessOfAbsenceCostsOnlyThatProposal(t *testing.T) {
	newScript(t, bare(All, []int{0}, "a", "b", "c", "d").guessAbsent(3)).expectResult("1:b 2:c")
}

func TestDeliveredInvalidValueIsBlamedAndNeverDecided(t *testing.T) {
	for p, want := range map[Protocol]string{First: "1:v", Quorum: "1:v", All: "1:v 2:v 3:v"} {
		s := newScript(t, bare(p, []int{0}, same(4, "v")...))
		s.tell(0, carrying(message.Init, "!w"), 1, 2, 3)
		s.expectResult(want)
		expect(t, "faults reported", s.counts.Faults, 3)
	}
}
