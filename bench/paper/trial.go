package paper

import (
	"fmt"
	"math/rand/v2"
	"sync"
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/lab/faulty"
	"github.com/dbft/dbft/internal/message"
)

// trial is one instance of consensus at a point: its inputs, its adversary, and the
// referee of its decisions. It is safe for concurrent use.
type trial struct {
	point
	number    int
	seed      uint64
	timeouts  instance.Timeouts
	members   []faulty.Behavior
	proposals []instance.Bit
	over      chan struct{} // closed once all correct nodes have decided, or on an error

	mu                sync.Mutex
	adversary         *faulty.Adversary
	proposed, decided instance.Bits // by correct nodes
	correct, waiting  int
	sum               outcome
	err               error
}

// outcome is what a trial measured at the correct nodes: the means of the round and the
// time at which each decided, and those of the last.
type outcome struct {
	rounds, latencyMS        float64
	lastRound, lastLatencyMS float64
}

func (s *stage) newTrial(p, number int) *trial {
	rng := rand.New(rand.NewPCG(s.seed, uint64(number)))
	t := &trial{point: s.points[p], number: number, seed: rng.Uint64(), timeouts: s.timeouts(), over: make(chan struct{})}
	t.members = faulty.First(s.n, instance.Group{N: s.n}.T(), t.behavior)
	t.adversary = faulty.New(faulty.Config{Members: t.members, Seed: t.seed})
	t.proposals = make([]instance.Bit, s.n)
	for i := range t.proposals {
		if rng.IntN(100) >= t.zeroPercent {
			t.proposals[i] = 1
		}
		if t.isCorrect(i) {
			t.proposed |= t.proposals[i].Set()
			t.correct++
		}
	}
	t.waiting = t.correct
	return t
}

func (t *trial) isCorrect(node int) bool { return t.members[node] == faulty.Correct }

// sent returns what travels in place of a vote.
func (t *trial) sent(from, to int, vote *instance.Vote, out []faulty.Packet) []faulty.Packet {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.adversary.Sent(from, to, message.OfVote(consensus.Slot, 0, *vote), out)
}

// received returns what the coalition slips in ahead of a vote.
func (t *trial) received(from, to int, vote *instance.Vote, out []faulty.Packet) []faulty.Packet {
	t.mu.Lock()
	defer t.mu.Unlock()
	return t.adversary.Received(from, to, message.OfVote(consensus.Slot, 0, *vote), out)
}

func (t *trial) decide(node int, d instance.RoundBit, at time.Duration) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !t.isCorrect(node) || t.isOver() {
		return
	}
	round, ms := float64(d.Round), milliseconds(at)
	t.sum = outcome{t.sum.rounds + round, t.sum.latencyMS + ms, max(t.sum.lastRound, round), max(t.sum.lastLatencyMS, ms)}
	t.decided |= d.Bit.Set()
	t.waiting--
	switch {
	case !t.proposed.Has(d.Bit):
		t.end(fmt.Errorf("validity is broken: node %d decided %d, which no correct node proposed", node, d.Bit))
	case t.decided == instance.Both:
		t.end(fmt.Errorf("agreement is broken: node %d decided %d, and another %d", node, d.Bit, 1-d.Bit))
	case t.waiting == 0:
		t.end(nil)
	}
}

func (t *trial) blame(node int, fault instance.Fault) {
	if t.isCorrect(node) && t.isCorrect(fault.Member) {
		t.abort(fmt.Errorf("node %d blames the correct node %d: %s", node, fault.Member, fault.Kind))
	}
}

func (t *trial) abort(err error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if !t.isOver() {
		t.end(err)
	}
}

func (t *trial) end(err error) {
	t.err = err
	close(t.over)
}

func (t *trial) isOver() bool {
	select {
	case <-t.over:
		return true
	default:
		return false
	}
}

func (t *trial) outcome() (outcome, error) {
	t.mu.Lock()
	defer t.mu.Unlock()
	if t.err == nil && t.waiting > 0 {
		return outcome{}, fmt.Errorf("termination is broken: %d correct nodes never decide", t.waiting)
	}
	mean := t.sum
	mean.rounds /= float64(t.correct)
	mean.latencyMS /= float64(t.correct)
	return mean, t.err
}

func milliseconds(d time.Duration) float64 { return float64(d) / float64(time.Millisecond) }
