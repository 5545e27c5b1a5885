package instance_test

import (
	"fmt"
	"testing"
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/lab/bare"
)

func payloadOf(sender int) string { return fmt.Sprint("from ", sender) }

// sweepRB has every member broadcast, the faulty ones two values each.
func sweepRB(t *testing.T, check func(c *bare.Cluster, m *bare.Member, sender int, senderIsCorrect bool)) {
	bare.Sweep(t, 20, func(t *testing.T, cfg bare.Config) {
		c := bare.New(t, cfg)
		c.Equivocate()
		for _, m := range c.Correct {
			m.Broadcast([]byte(payloadOf(m.Self)))
		}
		c.Run()
		for _, m := range c.Correct {
			for sender := range cfg.N {
				check(c, m, sender, !cfg.Faulty.Has(sender))
			}
		}
	})
}

func TestRBValidityAndTermination1(t *testing.T) {
	sweepRB(t, func(c *bare.Cluster, m *bare.Member, sender int, senderIsCorrect bool) {
		if got := string(m.Delivered[sender]); senderIsCorrect && got != payloadOf(sender) {
			c.Fatalf("member %d delivered %q from the correct member %d", m.Self, got, sender)
		}
	})
}

func TestRBTermination2(t *testing.T) {
	fromFaulty := 0
	sweepRB(t, func(c *bare.Cluster, m *bare.Member, sender int, senderIsCorrect bool) {
		own, another := string(m.Delivered[sender]), string(c.Correct[0].Delivered[sender])
		if own != another {
			c.Fatalf("from member %d, one delivered %q and another %q", sender, own, another)
		}
		if !senderIsCorrect && own != "" {
			fromFaulty++
		}
	})
	if fromFaulty == 0 {
		t.Error("no faulty sender's payload was ever delivered")
	}
}

func TestRBUnicity(t *testing.T) {
	rb := instance.NewRB(instance.Group{N: 4, Self: 3}, 0, 0)
	hear(rb, bare.Carrying(instance.Init, "v"), 0)
	expect(t, "payload", string(hear(rb, bare.Carrying(instance.Ready, "v"), 0, 1).Delivery.Payload), "v")
	for kind := instance.Init; kind <= instance.Answer; kind++ {
		for _, value := range []string{"v", "w"} {
			expect(t, "a second delivery", hear(rb, bare.Carrying(kind, value), 0, 1, 2).Delivery, nil)
		}
	}
}

// With 2t+1 ECHOs for a READY, both halves would deliver at n=5, and at most n above.
func TestSplitSenderCannotForkAGroupOfAnySize(t *testing.T) {
	for n := 4; n <= 13; n++ {
		var faulty instance.Set
		for member := range (instance.Group{N: n}).T() {
			faulty.Add(member)
		}
		c := bare.New(t, bare.Config{N: n, Faulty: faulty})
		for _, m := range c.Correct {
			story := []string{"even", "odd"}[m.Self%2]
			c.Tell(0, 0, bare.Carrying(instance.Init, story), m.Self)
			for from := range faulty.All() {
				c.Tell(from, 0, bare.Carrying(instance.Echo, story), m.Self)
				c.Tell(from, 0, bare.Carrying(instance.Ready, story), m.Self)
			}
		}
		c.SettleExcept(func(m bare.Message) bool { return m.From%2 != m.To%2 })
		c.Settle()
		for _, m := range c.Correct {
			expect(t, fmt.Sprint("delivery at n=", n), string(m.Delivered[0]), string(c.Correct[0].Delivered[0]))
		}
	}
}

func TestRBCountsOneEchoAndOneReadyPerSender(t *testing.T) {
	for _, kind := range []instance.Kind{instance.Echo, instance.Ready} {
		rb := instance.NewRB(instance.Group{N: 4, Self: 3}, 0, 0)
		expect(t, "repeats", hear(rb, bare.Carrying(kind, "v"), 1, 1, 1), nothing())
		expect(t, "a second digest", hear(rb, bare.Carrying(kind, "w"), 1), blaming(1, instance.ConflictingVote))
		expect(t, "the second digest, from another", hear(rb, bare.Carrying(kind, "w"), 2), nothing())
	}
}

func TestOnlyTheSendersFirstPayloadIsEchoed(t *testing.T) {
	rb := instance.NewRB(instance.Group{N: 4, Self: 3}, 0, 0)
	var out instance.Output
	rb.Broadcast([]byte("not mine to send"), &out)
	expect(t, "Broadcast at another member", &out, nothing())
	expect(t, "INIT from another", hear(rb, bare.Carrying(instance.Init, "w"), 1), blaming(1, instance.WrongSender))
	expect(t, "INIT, twice", hear(rb, bare.Carrying(instance.Init, "v"), 0, 0).Sends, toAll(bare.Carrying(instance.Echo, "v")))
	expect(t, "a second payload", hear(rb, bare.Carrying(instance.Init, "w"), 0), blaming(0, instance.ConflictingVote))
}

// lacking returns member 6 of 7, which has seen members 0 to 4 agree on a payload
// from member 0 that it has not got, and its output.
func lacking(t *testing.T, patience time.Duration) (*instance.RB, *instance.Output) {
	rb := instance.NewRB(instance.Group{N: 7, Self: 6}, 0, patience)
	out := hear(rb, bare.Carrying(instance.Echo, "v"), 0, 1, 2, 3, 4)
	expect(t, "ECHOs of a payload that it lacks", sent(out, instance.Echo), nil)
	return rb, hear(rb, bare.Carrying(instance.Ready, "v"), 0, 1, 2, 3)
}

// expire ends the timer in out, and returns what follows.
func expire(rb *instance.RB, out *instance.Output) *instance.Output {
	var next instance.Output
	rb.Timeout(out.Timers[0].Tag, &next)
	return &next
}

func TestMissingPayloadIsFetchedPastMuteAndLyingHolders(t *testing.T) {
	rb, out := lacking(t, 0)
	for _, holder := range []int{1, 2, 3} {
		expect(t, "FETCH", out.Sends, []instance.Send{{To: holder, Vote: instance.Vote{Kind: instance.Fetch, Digest: instance.Sum([]byte("v"))}}})
		out = expire(rb, out)
	}
	expect(t, "a wrong ANSWER", hear(rb, bare.Carrying(instance.Answer, "w"), 2), blaming(2, instance.ConflictingVote))
	expect(t, "payload", string(hear(rb, bare.Carrying(instance.Answer, "v"), 3).Delivery.Payload), "v")
	expect(t, "the timer after delivery", expire(rb, out), nothing())
}

func TestLateInitSavesTheFetch(t *testing.T) {
	rb, out := lacking(t, time.Second)
	expect(t, "sends while patient", out.Sends, nil)
	expect(t, "payload", string(hear(rb, bare.Carrying(instance.Init, "v"), 0).Delivery.Payload), "v")
	expect(t, "the timer after delivery", expire(rb, out), nothing())
}

func TestHolderThatKeepsReconnectingCannotHogTheFetch(t *testing.T) {
	rb, out := lacking(t, 0)
	var asked instance.Set
	for range 5 {
		asked.Add(out.Sends[0].To)
		rb.Reconnected(1, nothing())
		out = expire(rb, out)
	}
	expect(t, "holders asked", asked, bare.SetOf(0, 1, 2, 3, 4))
}

func TestHolderAnswersOncePerConnection(t *testing.T) {
	rb := instance.NewRB(instance.Group{N: 4, Self: 3}, 0, 0)
	hear(rb, bare.Carrying(instance.Init, "v"), 0)
	answer := []instance.Send{{To: 1, Vote: bare.Carrying(instance.Answer, "v")}}
	expect(t, "FETCH of another payload", hear(rb, bare.Carrying(instance.Fetch, "w"), 1), nothing())
	expect(t, "FETCH, thrice", hear(rb, bare.Carrying(instance.Fetch, "v"), 1, 1, 1).Sends, answer)
	rb.Reconnected(1, nothing())
	expect(t, "FETCH on a new connection", hear(rb, bare.Carrying(instance.Fetch, "v"), 1).Sends, answer)
}

func TestRBIgnoresATimerThatItDidNotSet(t *testing.T) {
	rb := instance.NewRB(instance.Group{N: 4, Self: 3}, 0, 0)
	var out instance.Output
	rb.Timeout(0, &out)
	rb.Timeout(1, &out)
	expect(t, "output", &out, nothing())
}

func TestRBRecallNeverContradicts(t *testing.T) {
	bare.Sweep(t, 15, func(t *testing.T, cfg bare.Config) {
		c := bare.New(t, cfg)
		c.Equivocate()
		for _, m := range c.Correct {
			m.Broadcast([]byte(payloadOf(m.Self)))
		}
		for range 2 * cfg.N {
			c.Disorder(c.Rand.IntN(2 * cfg.N * cfg.N))
			m := c.Correct[c.Rand.IntN(len(c.Correct))]
			c.Crash(m)
			m.Broadcast([]byte("second thoughts"))
		}
		c.Settle()
		for _, m := range c.Correct {
			for sender := range cfg.N {
				want := string(c.Correct[0].Delivered[sender])
				if !cfg.Faulty.Has(sender) {
					want = payloadOf(sender)
				}
				if got := string(m.Delivered[sender]); got != want {
					c.Fatalf("member %d delivered %q from member %d, want %q", m.Self, got, sender, want)
				}
			}
		}
	})
}
