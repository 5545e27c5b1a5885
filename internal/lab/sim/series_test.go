package sim

import (
	"fmt"
	"testing"
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/lab/faulty"
	"github.com/dbft/dbft/internal/node/replica"
)

const (
	window = replica.SlotWindow
	// phase is long enough for a window of slots, one after another.
	phase = 30 * time.Second
)

// inEachLane runs a scenario in each lane at n=4, and in the cheaper ones at other sizes.
func inEachLane(t *testing.T, plan func(s *Scenario, g instance.Group)) {
	sizes := map[Protocol][]int{Quorum: {4}, First: {4}, Binary: {4, 7}, RB: {4, 5, 7}, BV: {4, 7, 10}}
	for _, protocol := range []Protocol{Quorum, First, Binary, RB, BV} {
		for _, n := range sizes[protocol] {
			t.Run(fmt.Sprintf("%s,n=%d", protocol, n), func(t *testing.T) {
				s := &Scenario{Seed: uint64(n), Protocol: protocol, Schedule: Random, Members: make([]faulty.Behavior, n), Pipeline: 1, BatchSize: 1 << 10, Delay: ms}
				plan(s, instance.Group{N: n})
				s.Timely = 0 // the members that are up hear each other throughout
				mustRun(t, s)
			})
		}
	}
}

// call gives each of the members from lowest up to but not including end a series.
func (s *Scenario) call(lowest, end int, series Series) {
	for series.Member = lowest; series.Member < end; series.Member++ {
		s.Series = append(s.Series, series)
	}
}

// strand has all but the last t members finish a window of slots. Then t of those stay down, so
// that the others need the late ones. It returns how many of the early members are left.
func (s *Scenario) strand(g instance.Group) (early int) {
	s.call(0, g.Quorum(), Series{At: 10 * ms, By: phase, End: window, AtOnce: 16})
	early = g.Quorum() - g.T()
	for k := early; k < g.Quorum(); k++ {
		s.suffer(Partition, phase, 3*phase, k)
	}
	return early
}

func TestLateMembersLearnOfSlotsThatRetireWhileTheyWait(t *testing.T) {
	inEachLane(t, func(s *Scenario, g instance.Group) {
		early := s.strand(g)
		s.call(0, 1, Series{At: phase + 10*ms, By: 3 * phase, First: window, End: window + 1, AtOnce: 1})
		s.call(g.Quorum(), g.N, Series{At: phase + 50*ms, By: 3 * phase, End: window + 1, AtOnce: 1})
		s.call(1, early, Series{At: phase + 100*ms, By: 3 * phase, First: window, End: window + 1, AtOnce: 1})
	})
}

// Its word alone could be a lie, so the late members can only finish if it goes on voting.
func TestOneMemberThatIsAheadStrandsNobody(t *testing.T) {
	inEachLane(t, func(s *Scenario, g instance.Group) {
		early := s.strand(g)
		s.call(0, 1, Series{At: phase + 10*ms, By: 3 * phase, First: window, End: window + 8, AtOnce: 8})
		s.call(1, early, Series{At: phase + 10*ms, By: 3 * phase, First: window, End: window + 8, AtOnce: 1})
		s.call(g.Quorum(), g.N, Series{At: phase + 50*ms, By: 3 * phase, End: window + 8, AtOnce: 1})
	})
}

func TestMoreCallsAtOnceThanAWindowAllFinishDespiteLiars(t *testing.T) {
	inEachLane(t, func(s *Scenario, g instance.Group) {
		s.Members = faulty.First(g.N, g.T(), faulty.Mute)
		s.call(g.T(), g.N, Series{At: 10 * ms, By: phase, End: window + 20, AtOnce: 2 * window})
	})
}

func TestSeriesEndWithoutASecondVoteAcrossRestartsAndLostConnections(t *testing.T) {
	inEachLane(t, func(s *Scenario, g instance.Group) {
		s.call(0, g.N, Series{At: 10 * ms, By: 2 * phase, End: window + 40, AtOnce: 16})
		for i, kind := range []OutageKind{PowerFailure, Disconnect, Kill} {
			s.suffer(kind, time.Duration(1+i)*30*ms, 20*ms, i, i+1)
		}
		s.suffer(Disconnect, 120*ms, phase, g.N-1) // it misses every RETIRED
	})
}

// The late members have passed the slots on the others' word, and only one of those is left to repeat it.
func TestLateMembersRememberWhatTheyHavePassed(t *testing.T) {
	inEachLane(t, func(s *Scenario, g instance.Group) {
		s.call(0, g.Quorum(), Series{At: 10 * ms, By: phase, End: window, AtOnce: 16})
		s.call(0, g.OneCorrect(), Series{At: phase, By: 5 * phase, First: window, End: window + 1, AtOnce: 1})
		for k := 1; k <= g.T(); k++ {
			s.suffer(Partition, phase+time.Second, 3*phase, k)
		}
		for k := g.OneCorrect(); k < g.N; k++ {
			s.suffer(PowerFailure, phase+2*time.Second, 20*ms, k)
		}
		s.call(g.OneCorrect(), g.Quorum(), Series{At: 3 * phase, By: 5 * phase, First: window, End: window + 1, AtOnce: 1})
		s.call(g.Quorum(), g.N, Series{At: phase + 3*time.Second, By: 2 * phase, End: 2, AtOnce: 1})
	})
}
