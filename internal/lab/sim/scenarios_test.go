package sim

import (
	"fmt"
	"slices"
	"testing"
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/lab/faulty"
	"github.com/dbft/dbft/internal/node/replica"
)

const ms = time.Millisecond

func setOf(members ...int) (set instance.Set) {
	for _, k := range members {
		set.Add(k)
	}
	return set
}

// calmLog is the log in lockstep, on n members of which the first few behave as b.
func calmLog(n, few int, b faulty.Behavior) *Scenario {
	return &Scenario{Protocol: Log, Schedule: Lockstep, Members: faulty.First(n, few, b), Pipeline: 2, BatchSize: 1 << 10, Delay: 10 * ms}
}

// feed gives some members a transaction each, again and again.
func (s *Scenario) feed(from, until, every time.Duration, members ...int) *Scenario {
	for at := from; at < until; at += every {
		for _, k := range members {
			s.Inputs = append(s.Inputs, Input{at, k, []string{fmt.Sprintf("tx%d", len(s.Inputs))}})
		}
	}
	return s
}

func (s *Scenario) suffer(kind OutageKind, at, length time.Duration, members ...int) *Scenario {
	s.Outages = append(s.Outages, Outage{kind, at, length, setOf(members...)})
	s.Timely = max(s.Timely, at+length)
	return s
}

func mustRun(t *testing.T, s *Scenario) Outcome {
	t.Helper()
	outcome := Run(t.Context(), s, nil)
	if outcome.Violation != nil {
		t.Fatalf("%v, seed %d: %v", s, s.Seed, outcome.Violation)
	}
	return outcome
}

// latenciesAt returns the latencies of the inputs to some members.
func latenciesAt(s *Scenario, outcome Outcome, members ...int) (latencies []time.Duration) {
	for i, in := range s.Inputs {
		if slices.Contains(members, in.Member) {
			latencies = append(latencies, outcome.Latencies[i])
		}
	}
	return latencies
}

func TestLockstepMessageDelays(t *testing.T) {
	for _, n := range []int{4, 10} {
		none, most := 0, (n-1)/3
		for _, c := range []struct {
			protocol   Protocol
			mute, want int
		}{{Quorum, none, 4}, {First, none, 4}, {Log, none, 4}, {Log, most, 4}, {Quorum, most, 8}} {
			o := Options{Protocol: c.protocol, Schedule: Lockstep, N: n, Faulty: &c.mute}
			if got := mustRun(t, o.Scenario(1)).MessageDelays; got != c.want {
				t.Errorf("%s: %d message delays, want %d", o.Command(1), got, c.want)
			}
		}
	}
}

func TestCrashedMembersCostNoLatencyOnceTheirLinksAreDown(t *testing.T) {
	s := calmLog(7, 0, "").suffer(PowerFailure, 50*ms, time.Second, 0, 1).feed(100*ms, time.Second, 100*ms, 2, 3, 4, 5, 6)
	// The crashed members commit late, so the survivors' pace shows in the transcript alone.
	log := new(transcript)
	if v := Run(t.Context(), s, log).Violation; v != nil {
		t.Fatal(v)
	}
	for height := uint64(1); height <= 9; height++ {
		if at, want := log.committedAt(2, height), time.Duration(height)*100*ms+4*s.Delay; at != want {
			t.Errorf("height %d is committed at %v, want %v", height, at, want)
		}
	}
}

func TestWrongGuessOfAbsenceCostsOnlyAResubmission(t *testing.T) {
	// Member 3 is back, but the others have yet to hear from it when they start a height.
	s := calmLog(4, 0, "").suffer(Disconnect, 0, 100*ms, 3).feed(105*ms, 106*ms, ms, 0, 1, 2, 3)
	outcome := mustRun(t, s)
	if others, own := slices.Max(outcome.Latencies[:3]), outcome.Latencies[3]; outcome.Blocks != 2 || own <= others || own > 12*s.Delay {
		t.Errorf("%d blocks, latencies %v", outcome.Blocks, outcome.Latencies)
	}
}

func TestSlowCorrectMemberDoesNotStarve(t *testing.T) {
	for _, pipeline := range []int{1, 8} {
		s := calmLog(4, 0, "").feed(0, 4*time.Second, 10*ms, 0).feed(500*ms, 2*time.Second, 250*ms, 3)
		s.Pipeline, s.Delay, s.Far, s.Distance = pipeline, 2*ms, setOf(3), 100*ms
		if worst := slices.Max(latenciesAt(s, mustRun(t, s), 3)); worst > 2*time.Second {
			t.Errorf("pipeline %d: a transaction of the far member took %v", pipeline, worst)
		}
	}
}

// Its own proposals come long after their heights are over, so the others must name its batch.
func TestMemberThatMissesEveryHeightDoesNotStarve(t *testing.T) {
	s := calmLog(4, 0, "").give(3*time.Second, 3, "far").feed(0, 40*time.Second, 50*ms, 0)
	s.Delay, s.Far, s.Distance = 2*ms, setOf(3), time.Second
	atMost(t, "the far member's transaction", measure(t, s).Latencies[0], 24*s.Distance)
}

func TestFaultyMemberDoesNotSetThePace(t *testing.T) {
	for _, b := range []faulty.Behavior{faulty.Late, faulty.Starving, faulty.Withhold} {
		s := calmLog(4, 1, b).feed(100*ms, 12*time.Second, 100*ms, 1)
		latencies := mustRun(t, s).Latencies
		slices.Sort(latencies)
		if median := latencies[len(latencies)/2]; median > 20*s.Delay {
			t.Errorf("%s: the median latency is %v", b, median)
		}
	}
}

// With the withholder, n−t members have committed before the last asks for the payload.
func TestHeightIsKeptForAMemberThatLacksAPayload(t *testing.T) {
	for seed := range uint64(8) {
		o := Options{Schedule: Lockstep, Behavior: faulty.Withhold}
		if got := mustRun(t, o.Scenario(seed)).MessageDelays; got > 15 {
			t.Errorf("%s: %d message delays", o.Command(seed), got)
		}
	}
}

func TestKnownWithholdersAreNotWaitedFor(t *testing.T) {
	for _, n := range []int{4, 7} {
		s := calmLog(n, (n-1)/3, faulty.Withhold).feed(100*ms, 10*time.Second, 200*ms, 3)
		s.Delay = ms
		latencies := mustRun(t, s).Latencies
		if worst := slices.Max(latencies[len(latencies)/2:]); worst > 30*ms {
			t.Errorf("n=%d: a transaction took %v", n, worst)
		}
	}
}

func TestBlockIsNotFetchedFromTheMemberThatWithheldItsPayload(t *testing.T) {
	for seed := range uint64(8) {
		s := calmLog(4, 1, faulty.Withhold).feed(100*ms, 200*ms, 2*ms, 1, 2, 3)
		s.Seed, s.Pipeline, s.Delay = seed, 1, ms
		if worst := slices.Max(mustRun(t, s).Latencies); worst > 400*ms {
			t.Errorf("seed %d: a transaction took %v", seed, worst)
		}
	}
}

func TestMemberFarBehindFetchesRetiredBlocks(t *testing.T) {
	const heights = replica.VouchWindow + 50
	s := calmLog(4, 0, "").suffer(Disconnect, 0, heights*50*ms, 3).feed(50*ms, (heights+20)*50*ms, 50*ms, 0)
	if outcome := mustRun(t, s); outcome.FetchedBlocks < replica.VouchWindow || outcome.FetchedBlocks > heights+20 {
		t.Errorf("%+v", outcome.Counts)
	}
}

func TestLiarsDoNotStallCatchUp(t *testing.T) {
	for _, b := range []faulty.Behavior{faulty.FalseHeight, faulty.WrongBlocks, faulty.SlowBlocks, faulty.Withhold, faulty.Greedy} {
		s := calmLog(7, 1, b).suffer(Kill, 0, time.Second, 6).feed(50*ms, time.Second, 100*ms, 1)
		if outcome := mustRun(t, s); outcome.FetchedBlocks == 0 || outcome.Latencies[0] > 2*time.Second {
			t.Errorf("%s: caught up after %v, %+v", b, outcome.Latencies[0], outcome.Counts)
		}
	}
}

// With one member mute, every vote of the other three is needed.
func TestConnectionsCutAtEveryStepLoseNothing(t *testing.T) {
	for at := 95 * ms; at < 150*ms; at += 5 * ms {
		s := calmLog(4, 1, faulty.Mute).feed(100*ms, 101*ms, ms, 1, 2, 3).suffer(Disconnect, at, 30*ms, 1)
		if worst := slices.Max(mustRun(t, s).Latencies); worst > 15*s.Delay {
			t.Errorf("cut at %v: a transaction took %v", at, worst)
		}
	}
}

func TestCommitsResumeSoonAfterALongSplit(t *testing.T) {
	for _, kind := range []OutageKind{Partition, Disconnect} {
		s := calmLog(4, 0, "").suffer(kind, 125*ms, time.Minute, 0, 1).feed(100*ms, time.Minute, 10*time.Second, 0, 2)
		if delay := s.Inputs[0].At + mustRun(t, s).Latencies[0] - s.Timely; delay < 0 || delay > 10*s.Delay {
			t.Errorf("%s: the first commit comes %v after healing", kind, delay)
		}
	}
}

func TestAllMembersLosePowerAtOnce(t *testing.T) {
	var counts Counts
	for seed := range uint64(60) {
		at := 100*ms + time.Duration(seed)*ms
		s := calmLog(4, int(seed%2), faulty.Twins).feed(80*ms, 300*ms, 30*ms, 0, 1, 2, 3)
		s.Seed, s.Schedule = seed, Random
		victims := []int{0, 1, 2, 3}[seed%2:]
		s.suffer(PowerFailure, at, 10*ms, victims...).suffer(PowerFailure, at+40*ms, 10*ms, victims...)
		counts.add(mustRun(t, s).Counts)
	}
	if counts.UnsyncedWrites < 20 {
		t.Errorf("few crashes fell into a write: %+v", counts)
	}
}

func TestMemberRejoinsAnIdleClusterAfterLosingItsDisk(t *testing.T) {
	s := calmLog(4, 0, "").feed(100*ms, 400*ms, 100*ms, 3).suffer(DiskLoss, 315*ms, 100*ms, 3).feed(time.Second, time.Second+ms, ms, 3)
	if outcome := mustRun(t, s); outcome.FetchedBlocks < 3*s.Pipeline {
		t.Errorf("it did not sit out the heights at which it may have voted: %+v", outcome.Counts)
	}
}

// counterExample is the appendix's: estimates 0, 0 and 1, and a faulty fourth member.
func counterExample() *Scenario {
	return &Scenario{
		Protocol: Binary, Schedule: Adversarial, Attack: Split, Members: []faulty.Behavior{3: faulty.Mute},
		Pipeline: 1, Delay: 10 * ms, Inputs: []Input{{20 * ms, 0, []string{"0"}}, {20 * ms, 1, []string{"0"}}, {20 * ms, 2, []string{"1"}}},
	}
}

func TestCounterExampleKeepsTheSafeAlgorithmUndecided(t *testing.T) {
	s, log := counterExample(), new(transcript)
	s.Safe, s.SpareRounds = true, 100
	outcome := Run(t.Context(), s, log)
	if v := outcome.Violation; v == nil || v.Property != Termination || outcome.HighestRound <= 100 || len(log.decisions) > 0 {
		t.Errorf("%v; round %d, decisions at %v", v, outcome.HighestRound, log.decisions)
	}
}

func TestPsyncDecidesUnderTheCounterExampleOnceTimely(t *testing.T) {
	s, log := counterExample(), new(transcript)
	s.Timely = time.Hour
	outcome := Run(t.Context(), s, log)
	if outcome.Violation != nil || outcome.HighestRound < 50 || len(log.decisions) != 3 || log.decisions[0] < s.Timely {
		t.Errorf("%v; round %d, decisions at %v", outcome.Violation, outcome.HighestRound, log.decisions)
	}
	if outcome = mustRun(t, counterExample()); outcome.HighestRound < 5 || outcome.HighestRound > 10 {
		t.Errorf("timely from the start, it ends in round %d", outcome.HighestRound)
	}
}
