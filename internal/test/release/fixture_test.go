package release

import (
	"archive/zip"
	"errors"
	"fmt"
	"maps"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"testing"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/lab/testbed"
	"github.com/dbft/dbft/internal/node/store"
	"github.com/dbft/dbft/internal/test/harness"
	"github.com/dbft/dbft/wire"
)

// fixturesDir has a folder of fixtures for each release. They are never written again:
// later versions must open them as they are.
const fixturesDir = "testdata/fixtures"

var must = harness.Must

func TestFixturesOfKilledClusters(t *testing.T) {
	for name, claims := range claims {
		paths, err := filepath.Glob(filepath.Join(fixturesDir, "*", name+".zip"))
		if err != nil || len(paths) == 0 {
			t.Errorf("no fixture is named %s (%v)", name, err)
		}
		for _, path := range paths {
			t.Run(filepath.Base(filepath.Dir(path))+"/"+name, func(t *testing.T) {
				t.Parallel()
				f := readFixture(t, unpack(t, path))
				if unmet := f.unmet(claims); unmet != "" {
					t.Fatal("it is not so that", unmet)
				}
				f.upgrade(t)
			})
		}
	}
}

// format-1.zip has bare data folders, of two idle nodes and two that had stopped, and
// the hash of the block with the last transaction. The keys are made of the members' numbers.
func TestFixtureOfAnIdleCluster(t *testing.T) {
	dir, f := unpack(t, filepath.Join(fixturesDir, "format-1.zip")), new(fixture)
	lastHash, err := os.ReadFile(filepath.Join(dir, "last-block"))
	must(t, err)
	txs := []string{"keyed", strings.Repeat("large ", 4000)}
	for i := range 20 {
		txs = append(txs, fmt.Sprint("transaction ", i))
	}
	list := make([]dbft.Member, members)
	for i := range members {
		key, err := dbft.ParsePrivateKey(strings.Repeat(fmt.Sprint(i+1), 64))
		must(t, err)
		list[i] = dbft.Member{Address: fmt.Sprint("member-", i), Key: key.Public()}
		f.folders[i] = readFolder(t, dbft.Config{Name: "fixture", Members: list, Key: key, Dir: filepath.Join(dir, fmt.Sprint("node", i))})
		log := harness.ReadLogs(t, f.folders[i].config.Dir)[0]
		if !slices.Equal(log.Txs(), txs) || log[len(log)-1].BlockHash.String() != string(lastHash) {
			t.Fatalf("node %d's %d transactions are not the chain that was written", i, len(log))
		}
		f.Receipts = []receipt{{Data: txs[0], Key: "first", Receipt: log[0].Receipt}}
	}
	f.Decisions = []decision{{Slot: wire.Slot{Lane: wire.LaneQuorum, Number: 7}, Value: "decided before the upgrade"}}
	f.upgrade(t)
}

func unpack(t *testing.T, path string) (dir string) {
	dir = t.TempDir()
	archive, err := zip.OpenReader(path)
	must(t, err)
	must(t, errors.Join(os.CopyFS(dir, archive), archive.Close()))
	return dir
}

// upgrade runs this version on a fixture's folders. The harness checks throughout that
// the chains agree, and that no member is blamed.
func (f *fixture) upgrade(t *testing.T) {
	c := harness.New(t, testbed.Config{N: members, Network: testbed.Memory}, testbed.Hooks{}, func(i int, cfg *dbft.Config) {
		network := f.holdToVotes(t, i, cfg.Network)
		*cfg = f.folders[i].config
		cfg.Network, cfg.Existing = network, true
	})
	everyone, others := harness.Range(0, members), harness.Range(holder+1, members)
	c.Start(others...)
	// Without the holder, the others cannot fetch what it has, and must get there by
	// their votes. But while one of them rejoins, they are no quorum.
	if f.folders[laggard].fence == 0 {
		f.checkBlocks(t, c, others)
		var decided []wire.Slot
		for _, d := range f.Decisions {
			decided = append(decided, d.Slot)
		}
		f.checkAgreements(t, c, others, decided)
	}
	c.Start(holder)
	f.checkBlocks(t, c, everyone)
	f.checkAgreements(t, c, everyone, slices.Collect(maps.Keys(f.agreements())))
	f.checkReceipts(t, c)
}

// holdToVotes fails the test if a member contradicts a stored vote, or votes where it
// may have voted before it lost its data.
func (f *fixture) holdToVotes(t *testing.T, member int, network wire.Network) wire.Network {
	var mu sync.Mutex
	var votes harness.Votes
	fence := f.folders[member].fence
	if fence == store.FenceUnknown {
		fence = f.folders[holder].height() + dbft.DefaultPipeline
	}
	check := func(_ int, m wire.Message) (drop bool) {
		mu.Lock()
		defer mu.Unlock()
		if vote, ok := harness.VoteOf(m); !ok {
			return false
		} else if err := votes.Add(vote); err != nil {
			t.Errorf("node %d: %v", member, err)
		} else if m.Slot.Lane == wire.LaneLog && m.Slot.Number <= fence {
			t.Errorf("node %d votes at height %d, and its fence is %d", member, m.Slot.Number, fence)
		}
		return false
	}
	for _, m := range f.folders[member].votes {
		check(member, m)
	}
	return harness.Interceptor{Network: network, OnSend: check}
}

// checkBlocks wants the holder's blocks at some members, with no new transaction to urge them on.
func (f *fixture) checkBlocks(t *testing.T, c *harness.Cluster, at []int) {
	for _, i := range at {
		for _, want := range f.folders[holder].blocks {
			c.AwaitStatus(i, "the unfinished heights are finished", func(s dbft.Status) bool { return s.Height >= want.Height })
			got, err := c.Nodes[i].Block(want.Height)
			if must(t, err); got.Hash != dbft.Hash(want.Hash) {
				t.Fatalf("node %d has made block %d as %v, and the holder as %v", i, want.Height, got.Hash, dbft.Hash(want.Hash))
			}
		}
	}
}

// checkAgreements has some members propose other values than before, which must count
// only where they had not proposed yet.
func (f *fixture) checkAgreements(t *testing.T, c *harness.Cluster, at []int, slots []wire.Slot) {
	ctx := harness.Patient(t)
	decided := harness.AtOnce(t, slices.Repeat(slots, len(at)), func(k int, slot wire.Slot) (string, error) {
		i := at[k/len(slots)]
		return agree(ctx, c.Nodes[i], slot, proposal(i, slot, true))
	})
	for k, value := range decided {
		slot, first := slots[k%len(slots)], decided[k%len(slots)]
		var allowed []string
		for i := range members {
			allowed = append(allowed, proposal(i, slot, !f.proposed(i, slot)))
		}
		if given := slices.IndexFunc(f.Decisions, func(d decision) bool { return d.Slot == slot }); given >= 0 {
			allowed = []string{f.Decisions[given].Value}
		}
		if value != first || !slices.Contains(allowed, value) {
			t.Errorf("%v: node %d decides %q and node %d %q; want the same one of %q", slot, at[0], first, at[k/len(slots)], value, allowed)
		}
	}
}

// checkReceipts has each member retry the keyed transactions and commit a new one, and
// then holds its log to all receipts.
func (f *fixture) checkReceipts(t *testing.T, c *harness.Cluster) {
	receipts := make(map[string]dbft.Receipt)
	var retries []dbft.Tx
	for _, r := range f.Receipts {
		if receipts[r.Data] = r.Receipt; r.Key != "" {
			retries = append(retries, dbft.Tx{Data: []byte(r.Data), Key: r.Key})
		}
	}
	var last dbft.Receipt
	for i := range members {
		for k, got := range c.CommitAll(i, retries...) {
			if want := receipts[string(retries[k].Data)]; got != want {
				t.Errorf("node %d answers a retry with %+v, want the first receipt, %+v", i, got, want)
			}
		}
		tx := fmt.Sprint("after the upgrade, at member ", i)
		if last = c.Commit(i, tx); last.Height <= f.folders[holder].height() {
			t.Errorf("node %d commits at height %d, which was taken", i, last.Height)
		}
		receipts[tx] = last
	}
	for i := range members {
		c.AwaitStatus(i, "every node has the last block", func(s dbft.Status) bool { return s.Height >= last.Height })
		must(t, c.Log(i, len(receipts)).Check(receipts))
	}
}
