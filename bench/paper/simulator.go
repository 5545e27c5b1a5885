package paper

import (
	"math/rand/v2"
	"time"

	"github.com/dbft/dbft/bench/internal/coin"
	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/lab/latency"
)

// jitter is the share by which a message's delay may differ from its link's, either way.
// Without it, all nodes of a site would see the same messages in the same order.
const jitter = 0.05

// simulator runs trials in virtual time. Links keep their order and have no limit of
// bandwidth. A node has one core, on which only the coin takes time.
type simulator struct {
	n      int
	delays []time.Duration // by link
	cost   coin.Cost

	rng         *rand.Rand
	nodes       []*node
	clocks      []time.Duration // when each node is next free
	lastArrival []time.Duration // by link
	votes       []instance.Vote
	events      eventHeap
}

func newSimulator(m latency.Matrix, n int, cost coin.Cost) *simulator {
	s := &simulator{n: n, cost: cost, nodes: make([]*node, n), clocks: make([]time.Duration, n), lastArrival: make([]time.Duration, n*n)}
	for link := range n * n {
		s.delays = append(s.delays, m.Delay(link/n, link%n))
	}
	return s
}

// run returns when the trial is over, or nothing is left to happen.
func (s *simulator) run(t *trial, coins []coin.Coin) {
	s.rng, s.votes, s.events = rand.New(rand.NewPCG(t.seed, 0)), s.votes[:0], s.events[:0]
	clear(s.clocks)
	clear(s.lastArrival)
	for i := range s.nodes {
		s.nodes[i] = newNode(t, s, i, charged{coins[i], s.cost, &s.clocks[i]})
	}
	for _, n := range s.nodes {
		if n != nil {
			n.propose()
		}
	}
	for len(s.events) > 0 && !t.isOver() {
		e := s.events.pop()
		s.clocks[e.to] = max(s.clocks[e.to], e.at)
		if e.from == e.to {
			s.nodes[e.to].timeout(int(e.what))
		} else {
			s.nodes[e.to].receive(int(e.from), &s.votes[e.what])
		}
	}
}

func (s *simulator) send(from, to int, vote instance.Vote) {
	s.votes = append(s.votes, vote)
	for peer := range recipients(s.n, from, to) {
		if s.nodes[peer] == nil {
			continue
		}
		link := from*s.n + peer
		delay := time.Duration(float64(s.delays[link]) * (1 + jitter*(2*s.rng.Float64()-1)))
		s.lastArrival[link] = max(s.lastArrival[link]+1, s.clocks[from]+delay)
		s.events.push(event{s.lastArrival[link], int32(len(s.votes) - 1), uint8(from), uint8(peer)})
	}
}

func (s *simulator) setTimer(node int, timer instance.Timer) {
	s.events.push(event{s.clocks[node] + timer.After, int32(timer.Tag), uint8(node), uint8(node)})
}

func (s *simulator) elapsed(node int) time.Duration { return s.clocks[node] }

// charged is a coin whose calls advance a node's clock.
type charged struct {
	coin  coin.Coin
	cost  coin.Cost
	clock *time.Duration
}

func (c charged) Reveal(toss coin.Toss) coin.Share {
	*c.clock += c.cost.Reveal
	return c.coin.Reveal(toss)
}

func (c charged) Verify(toss coin.Toss, share coin.Share) bool {
	*c.clock += c.cost.Verify
	return c.coin.Verify(toss, share)
}

func (c charged) Combine(toss coin.Toss, shares []coin.Share) instance.Bit {
	*c.clock += c.cost.Combine
	return c.coin.Combine(toss, shares)
}

// event is the arrival of a vote or, from a node to itself, the end of a timer.
type event struct {
	at       time.Duration
	what     int32 // the vote's index, or the timer's tag
	from, to uint8
}

// eventHeap orders events by time. It is most of the simulator's work, and
// container/heap would add an allocation to every event.
type eventHeap []event

func (a *eventHeap) push(e event) {
	*a = append(*a, e)
	rise(*a, len(*a)-1, e)
}

func (a *eventHeap) pop() event {
	heap, size := *a, len(*a)-1
	first, last := heap[0], heap[size]
	*a = heap[:size]
	hole := 0
	for child := 1; child < size; child = 2*hole + 1 {
		if child+1 < size && heap[child+1].at < heap[child].at {
			child++
		}
		heap[hole], hole = heap[child], child
	}
	rise(heap, hole, last)
	return first
}

// rise puts e into a hole, or as far above it as e belongs.
func rise(a eventHeap, hole int, e event) {
	for ; hole > 0 && e.at < a[(hole-1)/2].at; hole = (hole - 1) / 2 {
		a[hole] = a[(hole-1)/2]
	}
	a[hole] = e
}
