package dbft_test

import (
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"testing/synctest"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/node/store"
	"github.com/dbft/dbft/internal/service/daemon"
	"github.com/dbft/dbft/internal/test/harness"
)

// copyUpTo returns a folder with another's chain up to a height.
func copyUpTo(t *testing.T, dir string, height uint64) string {
	whole, err := store.OpenReader(dir)
	must(t, err)
	short, g := t.TempDir(), new(store.Group)
	d, err := store.Open(short, store.Options{Identity: whole.Identity(), Create: true})
	must(t, err)
	for h := range height {
		b, err := whole.Block(h + 1)
		must(t, err)
		g.Blocks = append(g.Blocks, b)
	}
	must(t, errors.Join(d.Append(g), d.Close()))
	return short
}

// refused expects a restore to fail, and to leave the member's chain where it is.
func (c forkable) refused(i int, from string, want error, words string) {
	c.t.Helper()
	names := func() string {
		entries, err := os.ReadDir(c.Configs[i].Dir)
		must(c.t, err)
		return fmt.Sprint(entries) // the journal's changes with each opening
	}
	before := names()
	_, err := dbft.Restore(c.t.Context(), c.Configs[i], dbft.RestoreOptions{From: from, SetAside: true})
	if !errors.Is(err, want) || !strings.Contains(err.Error(), words) || names() != before {
		c.t.Errorf("member %d: %v; its folder had %s, and has %s", i, err, before, names())
	}
}

// verified returns what `cluster verify` says of each member's folder.
func (c forkable) verified() (results []daemon.Verified) {
	var dirs []string
	for _, cfg := range c.Configs {
		dirs = append(dirs, cfg.Dir)
	}
	_, err := daemon.VerifyAll(c.t.Context(), dirs, func(v daemon.Verified) { results = append(results, v) })
	must(c.t, err)
	return results
}

func TestRestoreAtEveryHeightOfAChange(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newForkable(t)
		newcomer := c.Newcomer()
		change := dbft.Change{Add: newcomer.Member, Remove: c.Key(0)}
		for i := 1; i < 4; i++ {
			c.Approve(change, i)
		}
		epoch, err := c.Nodes[1].WaitEpoch(patient(t), 1)
		must(t, err)
		c.Invite(newcomer, epoch)
		startNewcomer := func() { // without the audit, since its chains differ
			c.Nodes[4], err = dbft.Start(t.Context(), c.Configs[4])
			must(t, err)
		}
		startNewcomer()
		c.AwaitRemoved(0)
		last := c.commit("in epoch 1", 4, 1, 2, 3).Height
		c.Stop(0, 1, 2, 3, 4)
		whole := c.backUp(c.Configs[4].Dir)

		for height := last; height > 0; height-- {
			t.Logf("height %d; the epoch begins after %d", height, epoch.Height)
			from := copyUpTo(t, whole, height)
			if height >= epoch.Height {
				c.refused(0, from, dbft.ErrRemoved, "nothing was changed")
				c.restore(from, 1, 2, 3, 4)
				c.Start(1, 2, 3)
			} else {
				c.refused(4, from, dbft.ErrConfig, "before this member was added")
				c.restore(from, everyone...)
				c.Start(everyone...).Approve(change, 1, 2, 3)
				again, err := c.Nodes[1].WaitEpoch(patient(t), 1)
				must(t, err)
				c.AwaitRemoved(0)
				c.Configs[4].Dir, c.Configs[4].Invitation = t.TempDir(), &again
			}
			startNewcomer()
			c.commit("restored", 4, 1, 2, 3)
			c.Stop(1)
			c.commit("with the newcomer's votes", 4, 2, 3)
			c.Stop(0, 2, 3, 4)
		}
	})
}

func TestRestoreRefusesAnInvitationThatItsChainLacks(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newForkable(t)
		first := c.Enact(dbft.Change{Remove: c.Key(3)})
		c.AwaitRemoved(3)
		second := c.Enact(dbft.Change{Remove: c.Key(2)})
		from := copyUpTo(t, c.longest(0, 1), second.Height-1)
		other := first
		other.BlockHash[0]++
		for _, invitation := range []*dbft.Epoch{&second, &other} {
			c.Configs[0].Invitation = invitation
			c.refused(0, from, dbft.ErrConfig, "has no such epoch")
		}
		c.Configs[0].Invitation = &first
		c.restore(from, 0, 1, 2)
		c.Start(0, 1, 2).AwaitRemoved(2)
		c.commit("restored", 0, 1)
	})
}

func TestPrunedChainIsVerifiedAndRestoredAcrossEpochs(t *testing.T) {
	const retain = 128 << 10
	prunes := func(_ int, cfg *dbft.Config) { cfg.Retain = retain }
	synctest.Test(t, func(t *testing.T) {
		c := forkable{harness.StartInMemory(t, 4, harness.Durable(t), harness.Tallies, shortPipeline, prunes), t}
		propose := func(slot uint64, members ...int) {
			harness.AtOnce(t, members, func(_, i int) ([]byte, error) { return c.Nodes[i].Propose(patient(t), slot, []byte("value")) })
		}
		propose(5, everyone...)
		members := []int{2, 3, c.Replace(0), c.Replace(1)}
		since := c.Epoch().Height
		for _, i := range members {
			c.AwaitStatus(i, "the earlier epochs are pruned", func(st dbft.Status) bool {
				c.commit(strings.Repeat(".", retain/4), members...)
				return st.FirstHeight > since+1
			})
		}
		c.Stop(c.Running()...)
		for i, v := range c.verified() {
			if v.Epoch != uint64(min(i+1, 2)) || (v.FirstHeight > since) != slices.Contains(members, i) {
				t.Errorf("member %d: %+v", i, v)
			}
		}

		must(t, errors.Join(os.RemoveAll(c.Configs[2].Dir), os.RemoveAll(c.Configs[4].Dir)))
		c.refused(1, c.Configs[5].Dir, dbft.ErrRemoved, "epoch 2")
		c.restore(c.longest(3, 5), 4, 5, 3, 2)
		for _, i := range members {
			if _, err := c.Start(i).Nodes[i].Propose(patient(t), 5, []byte("other")); !errors.Is(err, dbft.ErrSlotRetired) {
				t.Errorf("node %d: %v", i, err)
			}
		}
		propose(6, members...)
		added := c.Replace(3)
		c.commit("joined", added, 2, 4, 5)
		c.Stop(2)
		c.commit("with the newcomer's votes", added, 4, 5)
	})
}

// A founder, and a later member that starts with an invitation to an epoch that is over, lose all their blocks.
func TestBlocksOfAllEpochsAreRepairedFromStandby(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newForkable(t)
		keyed := dbft.Tx{Data: []byte("tx"), Key: "key"}
		receipt := c.CommitAll(0, keyed)[0]
		members := []int{3, c.Replace(0), c.Replace(1), c.Replace(2)}
		for round, i := range []int{3, 4, 3, 4} {
			if round == 2 { // so far, the last block has been its epoch's last
				c.commit("in the last epoch", members...)
			}
			time.Sleep(time.Second)
			c.Stop(i)
			must(t, os.RemoveAll(filepath.Join(c.Configs[i].Dir, "patches")))
			harness.Rot(t, c.Configs[i].Dir, harness.FirstBlocks, func(content []byte) { clear(content) })
			c.Start(i).AwaitStatus(i, "it is whole", func(st dbft.Status) bool {
				time.Sleep(time.Second)
				r, err := store.OpenReader(c.Configs[i].Dir)
				return st.Ready && err == nil && r.Check() == nil
			})
		}
		for _, i := range members {
			if again := c.CommitAll(i, keyed)[0]; again != receipt {
				t.Errorf("a retry at member %d gets %+v, and not %+v", i, again, receipt)
			}
		}
		c.Stop(members...)
		c.verified()
	})
}

// Member 1 alone has used a slot, so nobody could second it if it reported that.
func TestDeadMemberIsReplacedAfterARestoreWithUnequalFloors(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := newForkable(t)
		harness.AtOnce(t, c.Nodes, func(_ int, n *dbft.Node) ([]byte, error) { return n.Propose(patient(t), 5, []byte("value")) })
		c.Stop(0, 2, 3)
		ctx, cancel := context.WithTimeout(t.Context(), time.Second)
		defer cancel()
		if _, err := c.Nodes[1].Propose(ctx, 9, []byte("alone")); !errors.Is(err, context.DeadlineExceeded) {
			t.Fatal(err)
		}
		c.restore(c.longest(0), 0, 1, 2)
		added := c.Start(0, 1, 2).Replace(3)
		c.commit("replaced", added, 0, 1, 2)
		for i, slot := range map[int]uint64{added: 5, 1: 9} {
			if _, err := c.Nodes[i].Propose(patient(t), slot, []byte("other")); !errors.Is(err, dbft.ErrSlotRetired) {
				t.Errorf("node %d, slot %d: %v", i, slot, err)
			}
		}
	})
}
