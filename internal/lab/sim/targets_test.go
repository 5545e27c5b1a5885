package sim

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/dbft/dbft/internal/lab/faulty"
)

// The tests here hold the log, with its default settings, to figures in virtual time.

const (
	mib  = 1 << 20
	mbit = 1_000_000 / 8 // a second, in bytes
)

// defaultLog has n members, of which t from the given one on behave as b.
func defaultLog(n int, b faulty.Behavior, first int) *Scenario {
	s := calmLog(n, 0, "")
	s.Pipeline, s.MaxTx, s.BatchSize, s.KeyHorizon, s.Hosts = 8, mib, mib/2, 100_000, make(map[int]Host)
	for k := range (n - 1) / 3 {
		s.Members[(first+k)%n] = b
	}
	return s
}

func (s *Scenario) on(h Host, members ...int) *Scenario {
	for _, k := range members {
		s.Hosts[k] = h
	}
	return s
}

func (s *Scenario) give(at time.Duration, member int, txs ...string) *Scenario {
	s.Inputs = append(s.Inputs, Input{at, member, txs})
	return s
}

func (s *Scenario) others(member int) []int {
	return slices.DeleteFunc(s.correct(), func(k int) bool { return k == member })
}

// inEachRole runs a test at each size, with the first and with the last member in its role.
func inEachRole(t *testing.T, sizes []int, test func(t *testing.T, n, member int)) {
	for _, n := range sizes {
		for _, member := range []int{0, n - 1} {
			t.Run(fmt.Sprintf("n=%d/member=%d", n, member), func(t *testing.T) { test(t, n, member) })
		}
	}
}

// measure goes on after a violation, so that the figures show too.
func measure(t *testing.T, s *Scenario) Outcome {
	t.Helper()
	if testing.Short() {
		t.Skip("a long run on one goroutine, which tells the race detector nothing")
	}
	outcome := Run(t.Context(), s, nil)
	for _, v := range slices.Compact(append([]*Violation{outcome.Violation}, outcome.Excesses...)) {
		if v != nil {
			t.Error(v)
		}
	}
	return outcome
}

func atMost[T int | time.Duration](t *testing.T, what string, got, limit T) {
	t.Helper()
	if got > limit {
		t.Errorf("%s: %v, want at most %v", what, got, limit)
	}
}

func finishedAt(outcome Outcome) (at time.Duration) {
	for i, in := range outcome.Inputs {
		at = max(at, in.At+outcome.Latencies[i])
	}
	return at
}

// keepPace checks the time that each of some members takes to commit its own inputs,
// once they have had a moment to find out who is faulty.
func keepPace(t *testing.T, s *Scenario, outcome Outcome, members ...int) {
	t.Helper()
	var median, p99 time.Duration
	for _, k := range members {
		var took []time.Duration
		for i, in := range outcome.Inputs {
			if in.Member == k && in.At > warmUp {
				took = append(took, outcome.OwnLatencies[i])
			}
		}
		slices.Sort(took)
		median, p99 = max(median, took[len(took)/2]), max(p99, took[len(took)*99/100])
	}
	atMost(t, "a member's median", median, 8*s.Delay)
	atMost(t, "a member's p99", p99, 24*s.Delay)
}

// fillUplinks gives each of some members what its uplink sends in 4 s, as fast as it takes it.
func fillUplinks(t *testing.T, s *Scenario, uplink int, loaded ...int) {
	t.Helper()
	const size, length = 32 << 10, 4 * time.Second
	peers := len(s.Members) - 1
	for _, k := range loaded {
		every := Host{Uplink: uplink}.timeToSend(peers*size) / 2
		s.Loads = append(s.Loads, Load{Member: k, From: 10 * s.Delay, Until: 10*s.Delay + length/2, Every: every, Size: size})
	}
	outcome := measure(t, s.on(Host{Uplink: uplink}, s.correct()...))
	took := finishedAt(outcome) - 10*s.Delay
	busy := Host{Uplink: uplink}.timeToSend(outcome.BytesCommitted * peers / len(loaded))
	atMost(t, "percent of the uplink that carries no committed payload", int(100-100*busy/took), 30)
	atMost(t, "bytes sent", outcome.BytesSent, peers*outcome.BytesCommitted*115/100)
}

func TestTargetUplinksCarryPayload(t *testing.T) {
	for _, rate := range []int{20, 100} {
		t.Run(fmt.Sprint(rate, "Mbit"), func(t *testing.T) {
			inEachRole(t, []int{4, 5, 7}, func(t *testing.T, n, member int) {
				fillUplinks(t, defaultLog(n, "", 0), rate*mbit, member)
			})
			for _, n := range []int{4, 7} {
				t.Run(fmt.Sprintf("n=%d/all", n), func(t *testing.T) {
					s := defaultLog(n, "", 0)
					fillUplinks(t, s, rate*mbit, s.correct()...)
				})
			}
		})
	}
}

func TestTargetLongLinksCarryPayload(t *testing.T) {
	inEachRole(t, []int{4, 7}, func(t *testing.T, n, member int) {
		s := defaultLog(n, "", 0)
		s.Delay = 75 * ms
		fillUplinks(t, s, 20*mbit, member)
	})
}

func TestTargetThinUplinkCommitsItsLargestTransaction(t *testing.T) {
	inEachRole(t, []int{4, 7}, func(t *testing.T, n, member int) {
		thin, s := Host{Uplink: 10 * mbit}, defaultLog(n, "", 0)
		limit, others := 2*thin.timeToSend((n-1)*mib), s.others(member)
		s.on(thin, member).give(time.Second, member, sized("large", mib)).feed(100*ms, time.Second+limit, 200*ms, others...)
		outcome := measure(t, s)
		atMost(t, "the large transaction", outcome.OwnLatencies[0], limit)
		keepPace(t, s, outcome, others...)
	})
}

func TestTargetFaultyMembersDoNotSetThePace(t *testing.T) {
	for _, b := range []faulty.Behavior{faulty.Mute, faulty.Late, faulty.Splitting, faulty.Censoring, faulty.Holding} {
		t.Run(string(b), func(t *testing.T) {
			inEachRole(t, []int{4, 7, 10}, func(t *testing.T, n, member int) {
				s := defaultLog(n, b, member)
				s.Seed, s.Delay = uint64(member), 25*ms
				s.feed(50*ms, 8*time.Second, 50*ms, s.correct()...)
				keepPace(t, s, measure(t, s), s.correct()...)
			})
		})
	}
}

// With a censor, the victim's batches need the far members, which the near ones outrun.
func TestTargetNobodyIsCensored(t *testing.T) {
	inEachRole(t, []int{4, 7}, func(t *testing.T, n, member int) {
		s := defaultLog(n, faulty.Censoring, member)
		correct := s.correct()
		victim, busy, far := correct[0], correct[1], correct[len(correct)-1]
		s.Delay, s.Far, s.Distance = 2*ms, setOf(correct[len(correct)-(n-1)/3:]...), 78*ms
		s.give(time.Second, victim, "near").give(time.Second, far, "far").feed(10*ms, 5*time.Second, 10*ms, busy)
		atMost(t, "the victim or the far member", slices.Max(measure(t, s).OwnLatencies[:2]), 24*(s.Delay+s.Distance))
	})
}

func TestTargetJunkOnDiskIsBounded(t *testing.T) {
	inEachRole(t, []int{4, 5}, func(t *testing.T, n, member int) {
		s := defaultLog(n, faulty.Junk, member)
		s.Delay = 50 * ms
		s.on(Host{Sync: ms}, s.correct()[:2]...).feed(100*ms, 10*time.Second, 100*ms, member, s.correct()[0])
		atMost(t, "bytes on a disk", measure(t, s).BytesStored, 64*mib)
	})
}

func TestTargetIdleClusterMakesFewBlocks(t *testing.T) {
	for _, b := range []faulty.Behavior{faulty.EmptyBlocks, faulty.Loose} {
		t.Run(string(b), func(t *testing.T) {
			inEachRole(t, []int{4, 7}, func(t *testing.T, n, member int) {
				s := defaultLog(n, b, member).give(100*ms, member, "!new kind")
				s.Until = time.Minute
				atMost(t, "empty blocks", measure(t, s).EmptyBlocks, 100)
			})
		})
	}
}

func TestTargetSlowValidRunsOnceAndHoldsUpNobody(t *testing.T) {
	inEachRole(t, []int{4, 7}, func(t *testing.T, n, member int) {
		const slow = 2 * time.Second
		s := defaultLog(n, "", 0)
		s.on(Host{SlowValid: slow}, s.correct()...).give(100*ms, member, "slow").feed(100*ms, 2*slow, 100*ms, s.others(member)...)
		outcome := measure(t, s)
		atMost(t, "calls of Valid", outcome.MostJudgements, 1)
		atMost(t, "the slow transaction", outcome.Latencies[0], 2*slow+24*s.Delay)
		keepPace(t, s, outcome, s.others(member)...)
	})
}

func TestTargetSlowApplicationHoldsUpNoCommit(t *testing.T) {
	inEachRole(t, []int{4, 7}, func(t *testing.T, n, member int) {
		s := defaultLog(n, "", 0)
		busy := s.others(member)[0]
		s.Delay = 5 * ms
		s.on(Host{Sync: ms / 10, Apply: 200 * ms}, member).feed(20*ms, 15*time.Second, 10*ms, busy).feed(14*time.Second, 15*time.Second, 100*ms, member)
		keepPace(t, s, measure(t, s), busy, member)
	})
}

func TestTargetNobodyEvictsAnothersKeys(t *testing.T) {
	inEachRole(t, []int{4, 7}, func(t *testing.T, n, member int) {
		s := defaultLog(n, faulty.Evicting, member)
		s.KeyHorizon = 100 * n
		client, share := s.correct()[0], make([]string, 100)
		for i := range share {
			share[i] = fmt.Sprint("key", i)
		}
		measure(t, s.give(100*ms, client, share...).give(time.Second, member, "flood").give(2*time.Second, client, share[0]))
	})
}

func TestTargetUnaskedBlocksDoNotSlowCatchUp(t *testing.T) {
	inEachRole(t, []int{4}, func(t *testing.T, n, member int) {
		const away = 5 * time.Second
		catchUp := func(b faulty.Behavior) time.Duration {
			s := defaultLog(n, b, member)
			others := s.others(member)
			s.on(Host{Uplink: 1000 * mbit}, s.correct()...).suffer(Disconnect, 0, away, others[1])
			s.Loads = []Load{{Member: others[0], From: 50 * ms, Until: away - 200*ms, Every: 50 * ms, Size: mib}}
			return finishedAt(measure(t, s)) - away
		}
		atMost(t, "catching up", catchUp(faulty.UnaskedBlocks), catchUp(faulty.Correct)*3/2)
	})
}
