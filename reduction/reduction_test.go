package reduction_test

import (
	"fmt"
	"slices"
	"testing"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/lab/bare"
	"github.com/dbft/dbft/reduction"
)

var ruleNames = map[reduction.Rule]string{reduction.Quorum: "quorum", reduction.First: "first", reduction.All: "all"}

// sweep runs the given rules against lying proposers, and checks each run.
func sweep(t *testing.T, rules []reduction.Rule, play func(c *bare.Cluster, cfg bare.Config)) {
	for _, rule := range rules {
		t.Run(ruleNames[rule], func(t *testing.T) {
			bare.Sweep(t, 8, func(t *testing.T, cfg bare.Config) {
				cfg.Rule = &rule
				c := bare.New(t, cfg)
				c.Equivocate()
				play(c, cfg)
			})
		})
	}
}

var everyRule = []reduction.Rule{reduction.Quorum, reduction.First, reduction.All}

// propose guesses wildly at who is absent, and proposes one of three values.
func propose(c *bare.Cluster, cfg bare.Config, m *bare.Member) {
	m.Absent(c.Rand.Perm(cfg.N)[:c.Rand.IntN(cfg.N)]...)
	m.Broadcast(fmt.Append(nil, "value ", c.Rand.IntN(3)))
}

func proposeAll(c *bare.Cluster, cfg bare.Config) {
	for _, m := range c.Correct {
		propose(c, cfg, m)
	}
}

func checkAllAgree(c *bare.Cluster) {
	for _, m := range c.Correct {
		if m.Chosen == nil {
			c.Fatalf("member %d never decides", m.Self)
		}
		if first := c.Correct[0]; *m.Chosen != *first.Chosen || !slices.Equal(m.Values(), first.Values()) {
			c.Fatalf("member %d decided %q, member %d %q", m.Self, m.Values(), first.Self, first.Values())
		}
	}
}

func TestVPBCTerminationAndAgreement(t *testing.T) {
	sweep(t, everyRule, func(c *bare.Cluster, cfg bare.Config) {
		proposeAll(c, cfg)
		c.Run()
		checkAllAgree(c)
		if values := c.Correct[0].Values(); *cfg.Rule != reduction.All && len(values) != 1 {
			c.Fatalf("decided %q, want one value", values)
		}
	})
}

func TestVPBCValidityNeverDecidesAnInvalidValue(t *testing.T) {
	refused := 0
	sweep(t, everyRule, func(c *bare.Cluster, cfg bare.Config) {
		proposeAll(c, cfg)
		c.Run()
		for _, m := range c.Correct {
			if values := m.Values(); slices.Contains(values, bare.Invalid) || slices.Contains(values, "") {
				c.Fatalf("member %d decided %q", m.Self, values)
			}
		}
		if slices.ContainsFunc(c.Faults, func(f instance.Fault) bool { return f.Kind == instance.InvalidProposal }) {
			refused++
		}
	})
	if refused == 0 {
		t.Error("no invalid value was ever RB-delivered")
	}
}

func TestVPBCValidityDecidesAUnanimousValue(t *testing.T) {
	sweep(t, []reduction.Rule{reduction.Quorum}, func(c *bare.Cluster, _ bare.Config) {
		broadcastAll(c, "v")
		c.Run()
		checkDecided(c, "v")
	})
}

func TestRecallAfterCrashesKeepsAgreement(t *testing.T) {
	sweep(t, everyRule, func(c *bare.Cluster, cfg bare.Config) {
		proposeAll(c, cfg)
		for range 4 {
			c.Disorder(c.Rand.IntN(c.Span() / 4))
			victims := c.Correct // a power cut
			if i := c.Rand.IntN(len(victims)); c.Rand.IntN(4) > 0 {
				victims = victims[i : i+1]
			}
			for _, m := range victims {
				c.Crash(m)
				propose(c, cfg, m)
			}
		}
		c.Settle()
		checkAllAgree(c)
	})
}

func broadcastAll(c *bare.Cluster, value string) {
	for _, m := range c.Correct {
		m.Broadcast([]byte(value))
	}
}

func checkDecided(c *bare.Cluster, want ...string) {
	checkAllAgree(c)
	if got := c.Correct[0].Values(); !slices.Equal(got, want) {
		c.Fatalf("decided %q, want %q", got, want)
	}
}

func hasChosen(m *bare.Member) bool { return m.Chosen != nil }

func TestFaultyFirstMemberOverridesUnanimityOnlyUnderThePapersRule(t *testing.T) {
	for rule, want := range map[reduction.Rule][]string{
		reduction.First:  {"w"},
		reduction.Quorum: {"v"},
		reduction.All:    {"w", "v", "v", "v"},
	} {
		c := bare.New(t, bare.Config{N: 4, Faulty: bare.SetOf(0), Rule: &rule})
		c.Tell(0, 0, bare.Carrying(instance.Init, "w"), 1, 2, 3)
		broadcastAll(c, "v")
		c.Lockstep(hasChosen)
		checkDecided(c, want...)
	}
}

func TestFastPathAcceptsAfterProposingZeroAndEchoesZero(t *testing.T) {
	c := bare.New(t, bare.Config{N: 4, Faulty: bare.SetOf(0), Rule: new(reduction.All)})
	c.Member(1).Absent(3) // a lone 0, which never enters bin_values
	broadcastAll(c, "v")
	c.SettleExcept(func(m bare.Message) bool { return m.Index == 0 })
	if d, ok := c.Member(1).Decided[3]; !ok || d != (instance.RoundBit{Round: 1, Bit: 1}) {
		t.Fatalf("the member that proposed 0 decided %v (%t), want 1 in round 1", d, ok)
	}

	estimates := func() (votes []instance.Bits) {
		for _, m := range c.Member(2).Sent {
			if m.Index == 3 && m.Kind == instance.Est && m.Round == 1 {
				votes = append(votes, m.Bits)
			}
		}
		return votes
	}
	if got := estimates(); got != nil {
		t.Fatalf("the fast path sent EST %v", got)
	}
	c.Tell(0, 3, instance.Vote{Kind: instance.Est, Round: 1, Bits: instance.OnlyZero}, 2)
	if got := estimates(); !slices.Equal(got, []instance.Bits{instance.OnlyZero}) {
		t.Fatalf("after t+1 zeros the fast path sent EST %v, want an echo of 0", got)
	}
	c.Settle()
	checkDecided(c, "v", "v", "v")
}

func TestGoodCaseTakesFourMessageDelays(t *testing.T) {
	for _, rule := range everyRule {
		for n := 4; n <= 13; n++ {
			c := bare.New(t, bare.Config{N: n, Rule: &rule})
			broadcastAll(c, "v")
			if delays := c.Lockstep(hasChosen); delays != 4 {
				c.Fatalf("rule %s takes %d message delays", ruleNames[rule], delays)
			}
		}
	}
}

func TestCrashedMembersCostNoLatencyIfKnownAbsent(t *testing.T) {
	for n, crashed := range map[int][]int{4: {0}, 10: {0, 4, 9}} {
		for want, absent := range map[int][]int{8: nil, 4: crashed} {
			c := bare.New(t, bare.Config{N: n, Faulty: bare.SetOf(crashed...), Rule: new(reduction.All)})
			for _, m := range c.Correct {
				m.Absent(absent...)
			}
			broadcastAll(c, "v")
			if delays := c.Lockstep(hasChosen); delays != want {
				c.Fatalf("with %v known absent: %d message delays, want %d", absent, delays, want)
			}
		}
	}
}

func TestWrongGuessOfAbsenceCostsOnlyThatProposal(t *testing.T) {
	c := bare.New(t, bare.Config{N: 4, Faulty: bare.SetOf(0), Rule: new(reduction.All)})
	for _, m := range c.Correct {
		m.Absent(3)
		m.Broadcast(fmt.Append(nil, m.Self))
	}
	c.Lockstep(hasChosen)
	checkDecided(c, "1", "2")
}
