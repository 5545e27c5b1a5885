package bare

import (
	"github.com/dbft/dbft/instance"
)

// Invalid is the one value that fails Valid.
const Invalid = "invalid"

// Valid is the valid() predicate of every member.
func Valid(value []byte) bool { return string(value) != Invalid }

// Carrying returns a vote of an RB kind for value.
func Carrying(kind instance.Kind, value string) instance.Vote {
	return instance.Vote{Kind: kind, Digest: instance.Sum([]byte(value)), Payload: []byte(value)}
}

// liars play all faulty members. They split the correct members into two camps,
// and tell each its own story, to a degree that the seed chooses: anywhere from
// faithfully to at random, and from always to hardly ever.
type liars struct {
	cluster        *Cluster
	camp           []int
	noise, silence float64
	stories        map[int][2]string // by instance
	answered       map[step]bool
}

func newLiars(c *Cluster) *liars {
	l := &liars{cluster: c, stories: map[int][2]string{}, answered: map[step]bool{}}
	l.noise = []float64{0, 0, 0.2, 1}[c.Rand.IntN(4)]
	l.silence = []float64{0, 0, 0.3, 0.9}[c.Rand.IntN(4)]
	share := c.Rand.Float64()
	l.camp = make([]int, c.cfg.N)
	for i := range l.camp {
		if c.Rand.Float64() < share {
			l.camp[i] = 1
		}
	}
	return l
}

// Equivocate has every faulty member RB-broadcast up to two values, Invalid among them.
func (c *Cluster) Equivocate() {
	values := []string{"forged", "other", Invalid}
	for k := range c.cfg.Faulty.All() {
		c.liars.stories[k] = [2]string{values[c.Rand.IntN(3)], values[c.Rand.IntN(3)]}
		c.liars.lie(step{Round{Index: k}, instance.Init}, c.Correct)
	}
}

// overhear answers the first correct vote of each step, and every FETCH.
func (l *liars) overhear(msg Message) {
	switch s := msg.step(); {
	case msg.Kind == instance.Fetch:
		if l.cluster.cfg.Faulty.Has(msg.To) && l.cluster.Rand.Float64() >= l.silence {
			l.cluster.post(Message{From: msg.To, Index: msg.Index, Vote: Carrying(instance.Answer, "not that")}, msg.From)
		}
	case msg.To == instance.Everyone && !l.answered[s]:
		if msg.Kind == instance.Init {
			l.stories[msg.Index] = [2]string{string(msg.Payload), "forged"}
		}
		l.answered[s] = true
		l.lie(s, l.cluster.Correct)
	}
}

// retell lies afresh about the steps that a restarted member has voted in.
func (l *liars) retell(m *Member) {
	for _, msg := range m.Sent {
		l.lie(msg.step(), []*Member{m})
	}
}

// lie sends the votes of a step and of the steps after it, ahead of their time.
func (l *liars) lie(s step, audience []*Member) {
	kinds := []instance.Kind{instance.Est, instance.Coord, instance.Aux}
	if s.kind < instance.Est {
		kinds = []instance.Kind{instance.Init, instance.Echo, instance.Ready}
	}
	for from := range l.cluster.cfg.Faulty.All() {
		for _, to := range audience {
			for _, kind := range kinds {
				if kind >= s.kind && l.cluster.Rand.Float64() >= l.silence {
					l.cluster.post(Message{From: from, Index: s.Index, Vote: l.vote(s.Round, kind, to.Self)}, to.Self)
				}
			}
		}
	}
}

func (l *liars) vote(r Round, kind instance.Kind, to int) instance.Vote {
	rng := l.cluster.Rand
	side := l.camp[to]
	bits := instance.Bit(side).Set()
	if rng.Float64() < l.noise {
		side, bits = rng.IntN(2), instance.Bits(rng.IntN(4))
	}
	if kind < instance.Est {
		return Carrying(kind, l.stories[r.Index][side])
	}
	return instance.Vote{Kind: kind, Round: r.Number, Bits: bits}
}
