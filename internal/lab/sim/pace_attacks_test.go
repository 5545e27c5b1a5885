package sim

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/dbft/dbft/internal/lab/faulty"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/machine"
)

// selective is a member that runs a correct node, some of whose messages the test drops.
const selective faulty.Behavior = "selective"

// sieve delivers each message after one delay, unless it drops it.
type sieve struct {
	*world
	drop func(from, to int, m *message.Message) bool
}

func (s sieve) transmit(from, to int, msgs []message.Message) {
	msgs = slices.DeleteFunc(slices.Clone(msgs), func(m message.Message) bool { return s.drop(from, to, &m) })
	s.net.launch(from, to, msgs, s.now+s.Delay)
}

func (s sieve) tellAll(from int, msgs ...message.Message) {
	for _, to := range s.correct() {
		s.net.launch(from, to, slices.Clone(msgs), s.now+s.Delay)
	}
}

// mention has a member ask for batches that do not exist yet.
func (s sieve) mention(from, owner int) {
	for number := range uint64(32) {
		s.tellAll(from, message.Message{Kind: message.Fetch, Slot: message.Slot{Lane: message.LaneBatch, Number: number}, Index: owner})
	}
}

func (s sieve) every(interval time.Duration, do func()) {
	s.after(interval, func() { do(); s.every(interval, do) })
}

func sift(t *testing.T, s *Scenario, drop func(from, to int, m *message.Message) bool, plan func(sieve)) Outcome {
	w := newWorld(s, nil)
	v := sieve{w, func(from, to int, m *message.Message) bool { return !w.isCorrect(from) && drop(from, to, m) }}
	w.at(0, func() { w.attacker = v; plan(v) })
	w.play(t.Context())
	if w.check.violation != nil {
		t.Error(w.check.violation)
	}
	outcome := Outcome{Inputs: w.inputs, Costs: w.check.Costs}
	for _, in := range w.inputs {
		own, _ := w.check.doneAt(in)
		outcome.OwnLatencies = append(outcome.OwnLatencies, max(own-in.At, 0))
	}
	return outcome
}

// The faulty member spends the budget of empty blocks, so that nobody follows a lone proposer,
// and makes batches look old, so that its own ECHO is waited for.
func TestSpentBudgetAndEarlyMentionDelayNoBatch(t *testing.T) {
	for _, size := range []int{100, 64 << 10, 512 << 10} {
		t.Run(fmt.Sprint(size), func(t *testing.T) {
			s := defaultLog(4, selective, 3)
			s.Delay = 25 * ms
			for i := range 9 {
				s.give(10*time.Second+time.Duration(i)*9100*ms, 0, sized(fmt.Sprint("tx", i), size))
			}
			var w *world
			var follow func(to int, m message.Message) // it votes at a height once member 1 does
			follow = func(to int, m message.Message) {
				if st := w.nodes[1][0].replica.Status(); m.Slot.Number <= st.Height+uint64(len(st.Open)) {
					w.net.launch(3, to, []message.Message{m}, w.now+s.Delay)
				} else {
					w.after(s.Delay, func() { follow(to, m) })
				}
			}
			drop := func(_, to int, m *message.Message) bool {
				if m.Slot.Lane == message.LaneLog && m.Kind.IsVote() {
					follow(to, *m)
					return true
				}
				return m.Slot.Lane == message.LaneBatch && m.Kind == message.Echo
			}
			keepPace(t, s, sift(t, s, drop, func(v sieve) {
				w = v.world
				v.at(time.Second, func() { v.mention(3, 0) })
				v.every(100*ms, func() {
					height := v.nodes[3][0].replica.Status().Height + uint64(s.Pipeline)
					v.tellAll(3, message.Message{Kind: message.Join, Slot: message.Slot{Number: height}})
				})
			}), 0)
		})
	}
}

// Member 5 gives its batch to three correct members, and member 6, which is asked first, does not answer.
func TestSilentHolderOfAnEarlyMentionedBatchHoldsUpNobody(t *testing.T) {
	s := defaultLog(7, selective, 5)
	s.Delay = 25 * ms
	s.give(10*time.Second, 5, "bait").feed(9*time.Second, 20*time.Second, 100*ms, 0)
	drop := func(_, to int, m *message.Message) bool {
		return m.Kind == message.Answer || m.Kind.IsVote() && machine.RoleOf(m.Kind) != machine.RB ||
			m.Slot.Lane == message.LaneBatch && (m.Kind == message.Skip || m.Kind == message.Init && (to == 3 || to == 4))
	}
	keepPace(t, s, sift(t, s, drop, func(v sieve) { v.at(time.Second, func() { v.mention(5, 5) }) }), 0)
}

func TestFarMemberDoesNotFreeAFaultyOneFromExclusion(t *testing.T) {
	for _, n := range []int{4, 7} {
		t.Run(fmt.Sprint("n=", n), func(t *testing.T) {
			s := defaultLog(n, faulty.Holding, 0)
			s.Delay, s.Far, s.Distance = 5*ms, setOf(n-1), 20*ms
			s.feed(50*ms, 20*time.Second, 50*ms, s.correct()...)
			outcome, longest := measure(t, s), *s
			longest.Delay += s.Distance
			keepPace(t, &longest, outcome, s.correct()...)
		})
	}
}

// The owner names its batch before anybody has checked it, and without the silent member no
// height has n−t decisions until they have.
func TestSlowValidBesideASilentMemberHoldsUpNobody(t *testing.T) {
	for _, at := range []time.Duration{100 * ms, 5 * time.Second} {
		t.Run(fmt.Sprint(at), func(t *testing.T) {
			s := defaultLog(4, selective, 3)
			s.on(Host{SlowValid: 5 * time.Second}, s.correct()...).give(at, 0, "slow").feed(150*ms, 15*time.Second, 100*ms, 1, 2)
			noVotes := func(_, _ int, m *message.Message) bool { return m.Kind.IsVote() }
			keepPace(t, s, sift(t, s, noVotes, func(sieve) {}), 1, 2)
		})
	}
}

func TestFalseRefusalMakesNobodySendABatchAgain(t *testing.T) {
	s := defaultLog(4, selective, 3)
	s.on(Host{SlowValid: 10 * time.Second}, s.correct()...).give(time.Second, 0, "slow")
	outcome := sift(t, s, func(int, int, *message.Message) bool { return false }, func(v sieve) {
		v.every(100*ms, func() {
			for generation := range uint64(8) {
				v.net.launch(3, 0, []message.Message{{Kind: message.Refuse, Slot: message.Slot{Lane: message.LaneBatch, Number: generation << 40}}}, v.now)
			}
		})
	})
	atMost(t, "calls of Valid", outcome.MostJudgements, 1)
	atMost(t, "the slow transaction", outcome.OwnLatencies[0], 21*time.Second)
}

// Long after member 1 has rejoined, member 3 falls silent. Each stream's next batch is one
// that member 1 may not echo.
func TestPastRejoinAndALaterFaultKeepThePace(t *testing.T) {
	s := defaultLog(4, selective, 3)
	s.Delay = 25 * ms
	s.on(Host{Sync: ms / 10}, s.correct()...).give(200*ms, 0, "first").suffer(DiskLoss, time.Second, 100*ms, 1).feed(30*time.Second, 40*time.Second, 100*ms, 0, 2)
	var w *world
	silent := func(int, int, *message.Message) bool { return w.now > 29*time.Second }
	keepPace(t, s, sift(t, s, silent, func(v sieve) { w = v.world }), 0, 2)
}

// Nobody is faulty. Once t+1 owners name batches that are being checked, no height has n−t decisions.
func TestSlowValidAtTwoOwnersHoldsUpNobody(t *testing.T) {
	s := defaultLog(4, "", 0)
	s.on(Host{SlowValid: 5 * time.Second}, s.correct()...).give(3*time.Second, 0, "slow0").give(3*time.Second, 1, "slow1")
	s.feed(150*ms, 15*time.Second, 100*ms, 2, 3)
	keepPace(t, s, measure(t, s), 2, 3)
}

// The victims fetch the faulty members' proposals, and then the batches that those name. They are
// too few to get anybody excluded.
func TestMemberThatIsSentNoPayloadsKeepsPace(t *testing.T) {
	for _, n := range []int{4, 7} {
		for _, lateBy := range []time.Duration{0, 25 * ms} {
			t.Run(fmt.Sprint("n=", n, "/late=", lateBy), func(t *testing.T) {
				victims := (n - 1) / 3
				s := defaultLog(n, selective, n-victims)
				s.Delay = 25 * ms
				s.feed(50*ms, 10*time.Second, 50*ms, 0, n-1)
				var w *world
				drop := func(from, to int, m *message.Message) bool {
					isProposal := m.Kind == message.Init && m.Slot.Lane == message.LaneLog
					if isProposal && to >= victims {
						w.net.launch(from, to, []message.Message{*m}, w.now+s.Delay+lateBy)
					}
					return isProposal || to < victims && (m.Kind.HasPayload() || m.Kind == message.Skip)
				}
				keepPace(t, s, sift(t, s, drop, func(v sieve) { w = v.world }), 0)
			})
		}
	}
}

// A lost packet holds up a proposal, and the links of one uplink do not run equally fast. Neither
// is a reason to fetch a batch that is on its way.
func TestBatchOnALaggingLinkIsNotFetched(t *testing.T) {
	const n, count = 4, 12
	for _, lateBy := range []time.Duration{0, 200 * ms} {
		t.Run(fmt.Sprint("proposals late by ", lateBy), func(t *testing.T) {
			s := defaultLog(n, "", 0).on(Host{Uplink: 20 * mbit}, 0)
			s.Delay = 5 * ms
			for i := range count {
				s.give(100*ms, 0, sized(fmt.Sprint("large", i), mib/2))
			}
			s.feed(50*ms, 10*time.Second, 100*ms, 0, 1)
			w, fetched := newWorld(s, nil), 0
			w.at(0, func() {
				w.attacker = sieve{w, func(from, to int, m *message.Message) (delayed bool) {
					if m.Kind == message.Answer || m.Kind == message.Part {
						fetched += len(m.Payload)
					}
					if from != 0 || to != n-1 || m.Kind != message.Init {
						return false
					}
					lag := map[message.Lane]time.Duration{message.LaneLog: lateBy, message.LaneBatch: 400 * ms}[m.Slot.Lane]
					w.net.launch(from, to, []message.Message{*m}, w.now+s.Delay+lag)
					return true
				}}
			})
			if w.play(t.Context()); w.check.violation != nil {
				t.Error(w.check.violation)
			}
			atMost(t, "bytes fetched", fetched, mib/2)
		})
	}
}
