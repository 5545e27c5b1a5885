package bare

import "slices"

// Disorder plays up to steps events of an asynchronous spell: messages arrive in
// any order, those on some links hardly ever, and timers expire at any moment.
func (c *Cluster) Disorder(steps int) {
	n := c.cfg.N
	slow := make([]bool, n*n)
	for range steps {
		if c.Rand.IntN(4*n*n) == 0 {
			for link := range slow {
				slow[link] = c.Rand.IntN(3) == 0
			}
		}
		switch {
		case len(c.timers) > 0 && (len(c.flying) == 0 || c.Rand.IntN(n) == 0):
			c.fire(c.Rand.IntN(len(c.timers)))
		case len(c.flying) > 0:
			i := c.Rand.IntN(len(c.flying))
			for tries := 0; tries < 20 && slow[c.flying[i].From*n+c.flying[i].To]; tries++ {
				i = c.Rand.IntN(len(c.flying))
			}
			c.arrive(i)
		}
	}
}

// Settle runs a timely network until nothing is left to happen: messages arrive
// in any order, but before the next timer expires.
func (c *Cluster) Settle() {
	for len(c.flying)+len(c.timers) > 0 {
		if len(c.flying) > 0 {
			c.arrive(c.Rand.IntN(len(c.flying)))
		} else {
			c.fire(0)
		}
	}
}

// Run is an asynchronous spell of random length, and then a timely network.
func (c *Cluster) Run() {
	c.Disorder(c.Rand.IntN(c.Span()))
	c.Settle()
}

// Span is about the number of events in a run with a few rounds.
func (c *Cluster) Span() int {
	span := 12 * c.cfg.N * c.cfg.N
	if c.cfg.Rule != nil {
		span *= c.cfg.N
	}
	return span
}

// SettleExcept is Settle with some messages held back for later.
func (c *Cluster) SettleExcept(held func(Message) bool) {
	for {
		if i := slices.IndexFunc(c.flying, func(m Message) bool { return !held(m) }); i >= 0 {
			c.arrive(i)
		} else if len(c.timers) > 0 {
			c.fire(0)
		} else {
			return
		}
	}
}

// Lockstep counts the message delays until done holds at every correct member.
// Every message takes one delay, and timers take none.
func (c *Cluster) Lockstep(done func(*Member) bool) (delays int) {
	for ; slices.ContainsFunc(c.Correct, func(m *Member) bool { return !done(m) }); delays++ {
		wave := c.flying
		if len(wave) == 0 {
			c.Fatalf("stuck after %d message delays", delays)
		}
		c.flying = nil
		for _, msg := range wave {
			c.members[msg.To].receive(msg)
		}
		for len(c.timers) > 0 {
			c.fire(0)
		}
	}
	return delays
}

func (c *Cluster) arrive(i int) {
	if c.events++; c.events > maxEvents {
		c.Fatalf("no rest after %d messages", maxEvents)
	}
	msg, last := c.flying[i], len(c.flying)-1
	c.flying[i], c.flying = c.flying[last], c.flying[:last]
	c.members[msg.To].receive(msg)
}

func (c *Cluster) fire(i int) {
	t := c.timers[i]
	c.timers = slices.Delete(c.timers, i, i+1)
	c.now = max(c.now, t.at)
	t.fire()
}
