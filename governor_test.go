package dbft_test

import (
	"encoding/json"
	"testing"
	"testing/synctest"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/lab/testbed"
	"github.com/dbft/dbft/internal/test/harness"
)

// startGoverned starts a member with a board that has applied nothing.
func startGoverned(t *testing.T, c *harness.Cluster, i int, options ...func(*dbft.Config)) {
	c.Stop(i)
	cfg := c.Configs[i]
	cfg.App = new(board)
	for _, option := range options {
		option(&cfg)
	}
	c.Nodes[i] = mustStartNode(t, cfg)
}

func move(t *testing.T, c *harness.Cluster, change dbft.Change) {
	motion, err := json.Marshal(change)
	must(t, err)
	c.Commit(0, string(motion))
}

func TestGovernorsApprovalFollowsItsStateAndNotItsPast(t *testing.T) {
	inVirtualTime(t, 4, func(t *testing.T, c *harness.Cluster) {
		var log lines
		startGoverned(t, c, 0, func(cfg *dbft.Config) { cfg.Logger = log.logger() })
		change := dbft.Change{Remove: c.Key(3)}
		wantError(t, c.Nodes[0].Approve(patient(t), change), dbft.ErrBadChange, "Governor")
		move(t, c, change)
		wantPending(t, c, 0, pending(change, 0))
		move(t, c, dbft.Change{Name: "malformed"})
		wantPending(t, c, 0)
		if warnings := log.with("not possible"); len(warnings) != 1 {
			t.Errorf("%q", warnings)
		}

		c.Approve(change, 1, 2) // so a moment's approval would decide it
		time.Sleep(time.Second)
		height := c.Nodes[1].Status().Height
		startGoverned(t, c, 0, func(cfg *dbft.Config) { cfg.App = new(slowBoard) })
		time.Sleep(time.Minute)
		if wantPending(t, c, 0, pending(change, 1, 2)); c.Nodes[0].Status().Height > height {
			t.Error("a replay has made blocks")
		}
	})
}

type slowBoard struct{ board }

func (b *slowBoard) Apply(block *dbft.Block) error {
	time.Sleep(time.Second)
	return b.board.Apply(block)
}

func TestGovernorMakesUpForWhatItsNodeHasMissed(t *testing.T) {
	inVirtualTime(t, 4, func(t *testing.T, c *harness.Cluster) {
		change, first := dbft.Change{Add: c.Newcomer().Member}, dbft.Change{Remove: c.Key(3)}
		move(t, c, change) // applied, and never approved
		startGoverned(t, c, 0)
		wantPending(t, c, 0, pending(change, 0))
		c.Approve(first, 1, 2, 3)
		wantPending(t, c, 1, pending(change, 0))
	})
}

func TestGovernorsWithoutADirChangeMembersAgainAndAgain(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := harness.New(t, testbed.Config{N: 4, Network: testbed.Memory}, testbed.Hooks{}, delayed, shortPipeline)
		for i := range 4 {
			startGoverned(t, c, i)
		}
		for leaver := 1; leaver < 4; leaver++ {
			n := c.Newcomer()
			move(t, c, dbft.Change{Add: n.Member, Remove: c.Key(leaver)})
			e, err := c.Nodes[0].WaitEpoch(patient(t), uint64(leaver))
			must(t, err)
			startGoverned(t, c, c.Invite(n, e))
		}
		wantPending(t, c, 3)
		wantMembers(t, c, 0, 4, 5, 6)
	})
}
