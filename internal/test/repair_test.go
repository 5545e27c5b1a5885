package test

import (
	"bytes"
	"context"
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/lab/testbed"
	"github.com/dbft/dbft/internal/node/store"
	"github.com/dbft/dbft/internal/test/harness"
	"github.com/dbft/dbft/wire"
)

// aging is a cluster with real folders in virtual time. Each transaction has a block of its own.
type aging struct {
	*harness.Cluster
	t        *testing.T
	txs      []string
	receipts []dbft.Receipt
	sent     atomic.Int64
}

// withOldBlocks runs a test on a cluster that has just stopped. The first transaction is keyed.
func withOldBlocks(t *testing.T, test func(c *aging)) {
	t.Parallel()
	synctest.Test(t, func(t *testing.T) {
		c := &aging{t: t}
		c.Cluster = harness.New(t, testbed.Config{N: 4, Network: testbed.Memory}, testbed.Hooks{}, harness.Durable(t), func(_ int, cfg *dbft.Config) {
			cfg.Network = harness.Interceptor{Network: cfg.Network, OnSend: func(int, wire.Message) bool { c.sent.Add(1); return false }}
		})
		c.Start(0, 1, 2, 3)
		for i := range 3 * dbft.DefaultPipeline {
			c.txs = append(c.txs, fmt.Sprintf("transaction %d %s", i, strings.Repeat(".", 100)))
			c.receipts = append(c.receipts, c.CommitAll(0, c.tx(i))...)
			time.Sleep(time.Second)
		}
		c.Stop(0, 1, 2, 3)
		test(c)
	})
}

func (c *aging) tx(i int) dbft.Tx {
	if i == 0 {
		return dbft.Tx{Data: []byte(c.txs[i]), Key: "key"}
	}
	return dbft.Tx{Data: []byte(c.txs[i])}
}

func (c *aging) rot(member int, txs ...int) {
	for _, i := range txs {
		harness.RotTx(c.t, c.Configs[member].Dir, c.txs[i])
	}
}

func (c *aging) zero(member int, file string) {
	harness.Rot(c.t, c.Configs[member].Dir, file, func(content []byte) { clear(content) })
}

func (c *aging) awaitAlarm(member int, says string) dbft.Status {
	return c.AwaitStatus(member, "an alarm says "+says, func(st dbft.Status) bool {
		return slices.ContainsFunc(st.Alarms, func(a dbft.Alarm) bool { return a.Kind == "damaged-blocks" && strings.Contains(a.Text, says) })
	})
}

// awaitWhole looks at the folders from outside, so that it does not lead the nodes to the damage.
func (c *aging) awaitWhole(members ...int) {
	for _, i := range members {
		c.Await("the folder is whole", func() bool {
			time.Sleep(time.Second)
			r, err := store.OpenReader(c.Configs[i].Dir)
			return err == nil && r.Check() == nil
		})
		c.AwaitStatus(i, "the node is well", func(st dbft.Status) bool { return st.Ready && len(st.Alarms) == 0 })
		if got := harness.ReadLogs(c.t, c.Configs[i].Dir)[0].Txs(); !slices.Equal(got[:len(c.txs)], c.txs) {
			c.t.Errorf("node %d has other transactions", i)
		}
	}
}

func TestMemberRejoinsPastDamagedPeers(t *testing.T) {
	withOldBlocks(t, func(c *aging) {
		c.rot(0, 1, 2, 3, 4)
		c.rot(1, 3, 4, 5, 6)
		c.zero(1, "index")
		harness.Must(c.t, os.RemoveAll(c.Configs[3].Dir))
		c.Start(0, 1, 2)
		c.Restart(3, func(cfg *dbft.Config) { cfg.Rejoin = true })
		c.Commit(3, "rejoined")
		c.awaitWhole(0, 1, 2, 3)
	})
}

func TestOneWholeCopyIsEnough(t *testing.T) {
	withOldBlocks(t, func(c *aging) {
		for i := range 3 {
			c.zero(i, harness.FirstBlocks)
		}
		c.zero(0, "index")
		c.Start(0, 1, 2)
		if st := c.awaitAlarm(1, "cluster restore"); st.Ready || !strings.Contains(st.Waiting, "cannot vote") {
			c.t.Errorf("%+v", st)
		}
		retry, err := c.Nodes[0].Enqueue(c.t.Context(), c.tx(0))
		harness.Must(c.t, err)
		c.Start(3)
		if receipts, err := retry.Wait(harness.Patient(c.t)); err != nil || receipts[0] != c.receipts[0] {
			c.t.Errorf("the key is forgotten: %v, %v", receipts, err)
		}
		c.awaitWhole(0, 1, 2)
		c.Stop(3)
		c.Restart(0)
		c.Commit(0, "all three vote")
	})
}

func TestDamagedMembersVoteAndTheirReadersWait(t *testing.T) {
	withOldBlocks(t, func(c *aging) {
		for i := range 3 {
			c.rot(i, 1)
		}
		height := c.receipts[1].Height
		c.Start(0, 1, 2)
		c.Commit(0, "without a copy")
		if st := c.awaitAlarm(0, fmt.Sprintf("for heights %d no linked member", height)); !st.Ready {
			c.t.Errorf("%+v", st)
		}
		if _, err := c.Nodes[0].Block(height); !errors.Is(err, store.ErrDamaged) || !strings.Contains(err.Error(), "cluster restore") {
			c.t.Errorf("got %v", err)
		}
		ctx, cancel := context.WithTimeout(c.t.Context(), time.Second)
		defer cancel()
		for _, err := range c.Nodes[0].Blocks(ctx, height) {
			if !errors.Is(err, context.DeadlineExceeded) {
				c.t.Errorf("got %v", err)
			}
		}

		var applied atomic.Uint64
		c.Stop(1)
		cfg := c.Configs[1]
		cfg.App = harness.App{Do: func(b *dbft.Block) error { applied.Store(b.Height); return nil }}
		replaying, err := dbft.Start(c.t.Context(), cfg)
		harness.Must(c.t, err)
		defer replaying.Close()
		c.Commit(0, "the member that replays votes")
		time.Sleep(time.Minute)
		if st := replaying.Status(); applied.Load() != height-1 || st.Ready {
			c.t.Errorf("%d applied; %+v", applied.Load(), st)
		}

		c.Start(3)
		if b, err := c.Nodes[0].Block(height); err != nil || string(b.Txs[0]) != c.txs[1] {
			c.t.Errorf("got %v, %v", b, err)
		}
		c.Await("the replay ends", func() bool { st := replaying.Status(); return st.Ready && applied.Load() == st.Height })
	})
}

func TestBlockOfWhichOnlyABackupIsLeft(t *testing.T) {
	withOldBlocks(t, func(c *aging) {
		backup, err := os.ReadFile(filepath.Join(c.Configs[0].Dir, harness.FirstBlocks))
		harness.Must(c.t, err)
		for i := range 4 {
			c.rot(i, 1)
		}
		c.Start(0, 1, 2, 3)
		c.Commit(0, "newer than the backup")
		c.awaitAlarm(0, "backup")
		c.Stop(0)
		harness.Rot(c.t, c.Configs[0].Dir, harness.FirstBlocks, func(content []byte) { copy(content, backup[:len(backup)-4096]) })
		c.Start(0)
		c.awaitWhole(0, 1, 2, 3)
	})
}

func TestLostEndOfTheJournalIsRefused(t *testing.T) {
	withOldBlocks(t, func(c *aging) {
		c.Start(0, 1, 2, 3)
		c.Commit(0, "the last")
		time.Sleep(time.Second)
		synctest.Wait()
		crashed := c.Configs[0]
		crashed.Dir = c.t.TempDir()
		harness.Must(c.t, os.CopyFS(crashed.Dir, os.DirFS(c.Configs[0].Dir)))
		journals, err := filepath.Glob(filepath.Join(crashed.Dir, "journal-*"))
		harness.Must(c.t, err)
		harness.Rot(c.t, crashed.Dir, filepath.Base(journals[0]), func(content []byte) {
			clear(content[bytes.Index(content, []byte("the last")):])
		})
		if _, err := dbft.Start(c.t.Context(), crashed); !errors.Is(err, store.ErrDamaged) || !strings.Contains(err.Error(), "--rejoin") {
			c.t.Errorf("got %v", err)
		}
	})
}

func TestScrubIsSilentUntilItFindsDamage(t *testing.T) {
	withOldBlocks(t, func(c *aging) {
		c.Start(0, 1, 2, 3)
		time.Sleep(time.Minute)
		c.rot(2, 1, len(c.txs)-1)
		c.zero(2, "index")
		c.awaitWhole(2)
		before := c.sent.Load()
		if time.Sleep(5 * time.Minute); c.sent.Load() != before {
			c.t.Errorf("an idle cluster has sent %d messages", c.sent.Load()-before)
		}
	})
}
