package dbft_test

import (
	"errors"
	"log/slog"
	"os"
	"strings"
	"sync/atomic"
	"testing"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/lab/testbed"
	"github.com/dbft/dbft/internal/test/harness"
)

// forkable is a durable cluster of four whose chains are not audited, since they may differ.
type forkable struct {
	*harness.Cluster
	t *testing.T
}

var everyone = harness.Range(0, 4)

func newForkable(t *testing.T, options ...harness.Option) forkable {
	unaudited := testbed.Config{N: 4, Faulty: 4, Behavior: testbed.Crash, Network: testbed.Memory}
	c := forkable{harness.New(t, unaudited, testbed.Hooks{}, append(options, harness.Durable(t), shortPipeline)...), t}
	c.Faulty = 0 // nobody may fail or be blamed
	c.Start(everyone...)
	return c
}

// commit commits a transaction through the first of some members, and waits until they all have it.
func (c forkable) commit(tx string, members ...int) dbft.Receipt {
	c.t.Helper()
	c.AwaitStatus(members[0], "it is ready", isReady)
	receipt := c.Commit(members[0], tx)
	for _, i := range members {
		c.AwaitStatus(i, "it is ready and has "+tx, func(st dbft.Status) bool { return st.Ready && st.Height >= receipt.Height })
	}
	return receipt
}

// longest stops all members, and returns the folder of the one with most blocks among some.
func (c forkable) longest(members ...int) string {
	c.Stop(everyone...)
	best := members[0]
	for _, i := range members {
		if c.Nodes[i].Status().Height > c.Nodes[best].Status().Height {
			best = i
		}
	}
	return c.Configs[best].Dir
}

func (c forkable) restore(from string, members ...int) {
	c.t.Helper()
	for _, i := range members {
		_, err := dbft.Restore(c.t.Context(), c.Configs[i], dbft.RestoreOptions{From: from, SetAside: true})
		must(c.t, err)
	}
}

func (c forkable) backUp(dir string) (backup string) {
	backup = c.t.TempDir()
	must(c.t, os.CopyFS(backup, os.DirFS(dir)))
	return backup
}

func (c forkable) putBack(i int, backup string) {
	must(c.t, errors.Join(os.RemoveAll(c.Configs[i].Dir), os.CopyFS(c.Configs[i].Dir, os.DirFS(backup))))
}

func TestRestoreResumesTheChainAndMembersStillRejoin(t *testing.T) {
	var logged atomic.Int32
	c := newForkable(t, func(_ int, cfg *dbft.Config) {
		cfg.Logger = slog.New(handlerFunc(func(r slog.Record) {
			if strings.Contains(r.Message, "cluster restore") {
				logged.Add(1)
			}
		}))
	})
	receipts := map[string]dbft.Receipt{"before": c.commit("before", everyone...)}
	loseDisks(t, c.Cluster, 2, 3)
	c.Await("each member logs the way out, unasked", func() bool { return logged.Load() == 4 })

	c.restore(c.longest(0, 1), 3, 0, 1, 2)
	for i := range 4 {
		c.Restart(i, rejoin)
	}
	receipts["after"] = c.commit("after", everyone...)
	loseDisks(t, c.Cluster, 1)
	receipts["rejoined"] = c.commit("rejoined", 1, 0, 2, 3)
	c.Stop(0, 1)
	c.Start(1)
	receipts["needed"] = c.commit("needed", 1, 2, 3)
	must(t, c.Log(1, len(receipts)).Check(receipts))
}

func TestRestoreOfAnEmptyChainOutlastsRejoin(t *testing.T) {
	c := newForkable(t)
	loseDisks(t, c.Cluster, everyone...)
	c.restore(c.longest(0), everyone...)
	for i := range 4 {
		c.Restart(i, rejoin)
	}
	c.commit("tx", everyone...)
}

func TestClusterTooSmallToRejoinIsRestored(t *testing.T) {
	c := harness.StartInMemory(t, 2, harness.Durable(t))
	receipt := c.Commit(0, "before")
	c.Stop(0, 1)
	must(t, os.RemoveAll(c.Configs[1].Dir))
	forkable{c, t}.restore(c.Configs[0].Dir, 1, 0)
	if c.Start(0, 1).Commit(1, "after"); !c.Log(1, 2).Holds("before", receipt) {
		t.Error("the receipt is void")
	}
}

func TestSlotIsNotDecidedAgainAfterARestore(t *testing.T) {
	c := newForkable(t)
	propose := func(slot uint64) {
		harness.AtOnce(t, c.Nodes, func(_ int, n *dbft.Node) ([]byte, error) { return n.Propose(patient(t), slot, []byte("value")) })
	}
	propose(5)
	from := c.longest(0)
	must(t, os.RemoveAll(c.Configs[3].Dir))
	c.restore(from, everyone...)
	for i, node := range c.Start(everyone...).Nodes {
		if _, err := node.Propose(patient(t), 5, []byte("other")); !errors.Is(err, dbft.ErrSlotRetired) {
			t.Errorf("node %d: %v", i, err)
		}
	}
	propose(6)
}

func TestMemberThatIsRestoredDifferentlyVotesWithNobody(t *testing.T) {
	for cause, restoreLast := range map[string]func(c forkable, older, source string){
		"has been restored, and this node has not": func(forkable, string, string) {},
		"another source or height":                 func(c forkable, older, _ string) { c.restore(older, 3) },
		"before this node was restored again": func(c forkable, _, source string) {
			c.restore(source, 3)
			for _, node := range c.Start(everyone...).Nodes {
				must(c.t, testbed.AwaitLinks(c.t.Context(), 0, func() (dbft.Status, error) { return node.Status(), nil }))
			}
			c.commit("run on", everyone...)
			c.Stop(everyone...)
			must(c.t, os.RemoveAll(c.Configs[3].Dir))
			c.restore(source, 3)
		},
	} {
		t.Run(cause, func(t *testing.T) {
			c := newForkable(t)
			c.commit("first", everyone...)
			older := c.backUp(c.longest(0))
			c.Start(everyone...)
			c.commit("second", everyone...)
			source := c.backUp(c.longest(everyone...))
			c.restore(source, 0, 1, 2)
			restoreLast(c, older, source)

			c.Start(everyone...)
			awaitAlarm(t, c.Cluster, "other-chain", cause, 3)
			height := c.Nodes[3].Status().Height
			c.commit("without it", 0, 1, 2)
			c.Stop(2)
			st := c.AwaitStatus(0, "it is no part of a quorum", func(st dbft.Status) bool {
				return strings.Contains(st.Waiting, "member 3 is on another chain")
			})
			if st.Ready || len(st.Alarms) > 0 || st.Members[3].Problem == "" || c.Nodes[3].Status().Height != height {
				t.Fatalf("%+v", st)
			}
			loseDisks(t, c.Start(2), 3)
			c.commit("mended", 3, 0, 1, 2)
		})
	}
}

func TestMembersOnTwoChainsNoticeWhileIdle(t *testing.T) {
	c := newForkable(t)
	c.commit("common", everyone...)
	c.Stop(everyone...)
	var backups []string
	for _, cfg := range c.Configs {
		backups = append(backups, c.backUp(cfg.Dir))
	}
	c.Start(everyone...)
	kept := c.commit("ours", everyone...)
	c.Stop(everyone...)
	ours := c.backUp(c.Configs[1].Dir)
	for i := 1; i < 4; i++ {
		c.putBack(i, backups[i])
	}
	c.Start(1, 2, 3)
	c.commit("theirs", 1, 2, 3)
	c.commit("theirs, and longer", 1, 2, 3)

	c.Start(0)
	awaitAlarm(t, c.Cluster, "other-chain", "than members 1, 2, 3", 0)
	c.commit("three go on", 1, 2, 3)

	c.Stop(1)
	c.putBack(1, ours)
	c.Start(1)
	awaitAlarm(t, c.Cluster, "other-chain", "has other blocks", everyone...)

	from := c.longest(0, 1)
	if _, err := dbft.Restore(t.Context(), c.Configs[2], dbft.RestoreOptions{From: from}); !errors.Is(err, dbft.ErrOtherChain) {
		t.Fatalf("another chain was replaced: %v", err)
	}
	c.restore(from, everyone...)
	c.Start(everyone...)
	if c.commit("one again", everyone...); !c.Log(3, 3).Holds("ours", kept) {
		t.Error("the chosen chain is not kept")
	}
}

func TestMemberOnAnOlderCopyOfItsFolderRejoinsByItself(t *testing.T) {
	var noticed atomic.Bool
	c := newForkable(t)
	c.commit("first", 3, 0, 1, 2)
	c.Stop(3)
	backup := c.backUp(c.Configs[3].Dir)
	c.Start(3)
	forgotten := c.commit("second", 3, 0, 1, 2)
	for i := range 3 {
		c.AwaitStatus(i, "it knows", func(st dbft.Status) bool { return st.Members[3].Height >= forgotten.Height })
	}
	c.Stop(3)
	c.putBack(3, backup)
	c.Restart(3, func(cfg *dbft.Config) {
		cfg.Logger = slog.New(handlerFunc(func(r slog.Record) { noticed.CompareAndSwap(false, strings.Contains(r.Message, "older copy")) }))
	})
	c.Await("it notices", noticed.Load)
	if c.commit("third", 3, 0, 1, 2); !c.Log(3, 3).Holds("second", forgotten) {
		t.Error("it has not caught up")
	}
}
