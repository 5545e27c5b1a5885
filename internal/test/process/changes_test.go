package process

import (
	"cmp"
	"fmt"
	"math/rand/v2"
	"slices"
	"testing"
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/service/daemon"
	"github.com/dbft/dbft/internal/test/harness"
)

const nobody = harness.Nobody

type change struct{ add, remove int }

// turnover goes from 1 member to 4, to 7, and to 4 of which none is among the first four.
var turnover = []change{
	{1, nobody}, {2, nobody}, {3, nobody},
	{4, nobody}, {5, nobody}, {6, nobody},
	{nobody, 0}, {nobody, 1}, {nobody, 2}, {7, 3},
}

// The sleeper is down from the start of one change to the end of another.
const sleeper, fallsAsleepAt, wakesAfter = 4, 5, 6

// A stage is a moment in a change.
type stage int

const (
	betweenApprovals stage = iota
	afterTheDecision
	atTheSwitch
	whileOneComesOrGoes
	numStages
)

func TestMembersTurnOverUnderLoadAndKills(t *testing.T) {
	t.Parallel()
	for round := range cmp.Or(*killRounds, 1) {
		t.Run(fmt.Sprint("round ", round), turnOver)
	}
}

// turnOver prunes if its seed is odd.
func turnOver(t *testing.T) {
	seed := harness.Seed(t)
	prunes := seed%2 == 1
	founding := harness.Founding{Founders: 1, Newcomers: 7}
	if *killRounds == 0 {
		founding.Pipeline = harness.Scaled(2, 1) // each epoch ends with twice as many heights
	}
	c := &changing{Processes: harness.StartFounders(t, founding), rng: rand.New(rand.NewPCG(seed, 0)), asleep: nobody}
	if prunes {
		restartToPrune(c.Processes, smallState)
		growUntilPruned(c.Processes)
	}
	c.StartClients(seed, 2)
	// The stages take turns to have kills. With -rounds, each change has them at all stages.
	stages := c.rng.Perm(int(numStages))
	for i, next := range turnover {
		c.killsAt = func(s stage) bool {
			return *killRounds > 0 || s == stage(stages[i%len(stages)]) && (i < len(stages) || i == len(turnover)-1 || !testing.Short())
		}
		if i == fallsAsleepAt {
			c.asleep = sleeper
			c.Kill(sleeper)
		}
		if c.enact(next, uint64(i+1)); i == wakesAfter {
			c.asleep = nobody
			c.Start(sleeper)
		}
		c.Commit(fmt.Sprint("in epoch ", i+1), c.awake()...)
	}
	c.Finish()
	receipts, failures := c.Counts()
	t.Logf("seed %d: %d kills, %d receipts, %d failed tries, %d votes sent again after a restart", seed, c.kills, receipts, failures, c.RepeatedVotes())

	harness.ReadLogs(t, c.Dirs...)
	apart, err := daemon.VerifyAll(t.Context(), c.Dirs, func(v daemon.Verified) {
		if i := slices.Index(c.Dirs, v.Dir); slices.Contains(c.All, i) && (v.Epoch != uint64(len(turnover)) || prunes != (v.FirstHeight > 1)) {
			t.Errorf("node %d ends with %+v", i, v)
		}
	})
	if must(t, err); len(apart) > 0 && !prunes || !slices.Equal(c.All, []int{4, 5, 6, 7}) {
		t.Errorf("the members are %v, and %v cannot be compared", c.All, apart)
	}
}

// changing is a cluster whose nodes are killed while its members change.
type changing struct {
	*harness.Processes
	rng     *rand.Rand
	killsAt func(stage) bool
	asleep  int
	kills   int
}

// awake lists the members that run, but for some, in random order.
func (c *changing) awake(but ...int) []int {
	members := slices.DeleteFunc(slices.Clone(c.All), func(i int) bool { return i == c.asleep || slices.Contains(but, i) })
	c.rng.Shuffle(len(members), func(i, k int) { members[i], members[k] = members[k], members[i] })
	return members
}

// enact has just enough members approve a change, and sees the newcomer start and the leaver end.
func (c *changing) enact(next change, epoch uint64) {
	running := c.awake()
	approvers := running[:instance.Group{N: len(c.All)}.Quorum()]
	interrupted := c.rng.IntN(len(approvers))
	for k, i := range approvers {
		if k == interrupted {
			c.crash(betweenApprovals, 20*time.Millisecond, c.someOf(running)...)
		}
		c.Approve(i, next.add, next.remove)
	}
	c.crash(afterTheDecision, 20*time.Millisecond, c.someOf(running)...)
	c.AwaitEpoch(c.awake(next.remove)[0], epoch)
	c.crash(atTheSwitch, 2*time.Millisecond, c.someOf(running)...)
	if next.remove != nobody {
		c.crash(whileOneComesOrGoes, 10*time.Millisecond, next.remove)
	}
	if next.add != nobody {
		c.Start(next.add)
		c.crash(whileOneComesOrGoes, 300*time.Millisecond, next.add)
	}
	if next.remove != nobody {
		c.AwaitRemoved(next.remove)
	}
}

// someOf picks one, several or all.
func (c *changing) someOf(members []int) (victims []int) {
	count := []int{1, 1 + c.rng.IntN(len(members)), len(members)}[c.rng.IntN(3)]
	for _, k := range c.rng.Perm(len(members))[:count] {
		victims = append(victims, members[k])
	}
	return victims
}

// crash kills nodes at some moment and starts them again, if this stage is to have kills.
func (c *changing) crash(s stage, within time.Duration, victims ...int) {
	if c.killsAt(s) {
		time.Sleep(time.Duration(c.rng.Int64N(int64(within))))
		c.Kill(victims...)
		c.Start(victims...)
		c.kills += len(victims)
	}
}
