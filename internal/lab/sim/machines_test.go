package sim

import (
	"flag"
	"fmt"
	"maps"
	"slices"
	"testing"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/lab/faulty"
)

var moreSeeds = flag.Int("times", 1, "multiplies the seeds of TestMachinesAlone")

// bareScenario is a seed's scenario without replicas. Members guess wildly at who is absent,
// and propose something else after a restart.
func bareScenario(p Protocol, n int, seed uint64) *Scenario {
	s := Options{Protocol: p, N: n}.Scenario(seed)
	s.Bare = &Bare{Absent: make(map[int]instance.Set)}
	rng := newRandom(seed, 0)
	for k := range n {
		s.Bare.Absent[k] = setOf(rng.Perm(n)[:rng.IntN(n)]...)
	}
	for _, o := range s.Outages {
		for _, in := range s.Inputs {
			if o.Kind.stopsProcess() && o.Members.Has(in.Member) && in.At < o.At && p != BV && seed%2 == 0 {
				s.Inputs = append(s.Inputs, Input{o.At, in.Member, contradict(p, in.Values)})
			}
		}
	}
	return s
}

// The checker holds each protocol to all its properties in the paper.
func TestMachinesAlone(t *testing.T) {
	for p, seeds := range map[Protocol]int{BV: 60, RB: 35, Binary: 160, Quorum: 24, First: 16, All: 16} {
		t.Run(string(p), func(t *testing.T) {
			t.Parallel()
			if testing.Short() {
				seeds /= 4
			}
			var counts Counts
			answers := make(map[string]bool)
			for n := 1; n <= 13; n++ {
				for seed := range uint64(seeds * *moreSeeds) {
					w := newWorld(bareScenario(p, n, seed+uint64(n)<<32), nil)
					if w.play(t.Context()); w.check.violation != nil {
						t.Fatalf("%v, seed %d: %v", w.Scenario, w.Seed, w.check.violation)
					}
					counts.add(w.counts)
					for answer := range maps.Values(w.check.answers) {
						answers[answer] = true
					}
				}
			}
			// Only faulty members propose black.
			if counts.Restarts == 0 || counts.Faults == 0 || len(answers) < 2 || p == RB && !answers["black"] {
				t.Errorf("the seeds leave something out: %+v, results %v", counts, answers)
			}
		})
	}
}

func TestSafeAlgorithmIsSafe(t *testing.T) {
	for seed := range uint64(400) {
		s := bareScenario(Binary, 1+int(seed%13), seed)
		s.Safe, s.SpareRounds = true, 10
		if v := Run(t.Context(), s, nil).Violation; v != nil && v.Property != Termination {
			t.Fatalf("%v, seed %d: %v", s, seed, v)
		}
	}
}

func TestOneLiarTooManyBreaksAgreement(t *testing.T) {
	for _, s := range []*Scenario{oneValue(First, "", "a", "b", "c", "d"), bare(Binary, nil, "0", "1", "0", "1"), bare(RB, nil, "a", "b", "c", "d")} {
		s.Members, s.Schedule = faulty.First(4, 2, faulty.Equivocate), Random
		for ; s.Seed < 200; s.Seed++ {
			if v := Run(t.Context(), s, nil).Violation; v != nil && v.Property == Agreement {
				break
			}
		}
		if s.Seed == 200 {
			t.Errorf("%v: the liars are too weak to show anything", s)
		}
	}
}

// bare is a slot in lockstep, to which each member proposes its value. Some are mute.
func bare(p Protocol, mute []int, values ...string) *Scenario {
	s := oneValue(p, faulty.Correct, values...)
	s.Bare = new(Bare)
	for _, k := range mute {
		s.Members[k] = faulty.Mute
	}
	return s
}

func same(n int, value string) []string { return slices.Repeat([]string{value}, n) }

// guessAbsent has all members take some for absent.
func (s *Scenario) guessAbsent(absent ...int) *Scenario {
	s.Bare.Absent = make(map[int]instance.Set)
	for k := range s.Members {
		s.Bare.Absent[k] = setOf(absent...)
	}
	return s
}

func TestGoodCaseTakesFourMessageDelays(t *testing.T) {
	for p := range rules {
		for n := 4; n <= 13; n++ {
			expect(t, fmt.Sprint(p, " at n=", n), mustRun(t, bare(p, nil, same(n, "v")...)).MessageDelays, 4)
		}
	}
}

func TestCrashedMembersCostNoLatencyIfKnownAbsent(t *testing.T) {
	for n, crashed := range map[int][]int{4: {0}, 10: {0, 4, 9}} {
		s := bare(All, crashed, same(n, "v")...)
		s.Delay = 100 * bareGrace
		expect(t, "whole message delays without a guess", slices.Max(mustRun(t, s).Latencies)/s.Delay, 8)
		expect(t, "message delays with one", mustRun(t, s.guessAbsent(crashed...)).MessageDelays, 4)
	}
}

func expect[T comparable](t *testing.T, what string, got, want T) {
	t.Helper()
	if got != want {
		t.Fatalf("%s: got %+v, want %+v", what, got, want)
	}
}
