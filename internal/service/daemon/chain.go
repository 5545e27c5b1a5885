package daemon

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"path/filepath"
	"slices"
	"sort"
	"syscall"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/store"
	"github.com/dbft/dbft/internal/service/clusterfile"
)

// Chain is the log in a member's folder, whose node may be running. It needs no key.
type Chain struct {
	Dir string
	// disk is nil while the member has never run.
	disk *store.DiskReader
}

// OpenChain takes a member's folder, or a data folder itself.
func OpenChain(dir string) (*Chain, error) {
	c := &Chain{Dir: dir}
	return c, c.refresh()
}

func (c *Chain) refresh() (err error) {
	if c.disk != nil {
		return c.disk.Refresh()
	}
	// The mark is read first: a first start makes the data before it removes the mark.
	neverRun := clusterfile.Exists(filepath.Join(c.Dir, clusterfile.FirstStartName))
	data := filepath.Join(c.Dir, clusterfile.DataName)
	isNode := clusterfile.IsNodeDir(c.Dir) || clusterfile.Exists(data)
	if !isNode {
		data = c.Dir
	}
	c.disk, err = store.OpenReader(data)
	switch {
	case errors.Is(err, store.ErrNoData) && neverRun:
		return nil
	case !isNode && (errors.Is(err, store.ErrNoData) || errors.Is(err, syscall.ENOTDIR)):
		return clusterfile.NotNodeDir(c.Dir)
	}
	return err
}

// Height is that of the last block when the folder was last read.
func (c *Chain) Height() uint64 {
	if c.disk == nil {
		return 0
	}
	return c.disk.Height()
}

// Stream calls each with the blocks from a height on, or from the first that is kept if that is 0, and
// returns its first error. Unless it is to follow, it ends with the last one.
func (c *Chain) Stream(ctx context.Context, from uint64, follow bool, each func(*dbft.Block) error) error {
	for height := max(from, 1); ; {
		for last := c.Height(); height <= last && ctx.Err() == nil; height++ {
			b, err := c.disk.Block(height)
			if pruned, ok := errors.AsType[*store.PrunedError](err); ok && from == 0 {
				height, last = pruned.First-1, c.Height()
				continue
			}
			if from = height; err == nil {
				err = each(publicBlock(b))
			}
			if err != nil {
				return err
			}
		}
		if !follow {
			return ctx.Err()
		}
		select {
		case <-ctx.Done():
			return ctx.Err()
		case <-time.After(200 * time.Millisecond):
		}
		if err := c.refresh(); err != nil {
			return errors.New(err.Error()) // a folder that vanishes is no mistake of the user's
		}
	}
}

func publicBlock(b *chain.Block) *dbft.Block {
	block := &dbft.Block{Height: b.Height, Hash: dbft.Hash(b.Hash), Parent: dbft.Hash(b.Parent), Epoch: uint64(b.Epoch), Txs: slices.Collect(b.Txs())}
	if b.Time != 0 {
		block.Time = time.UnixMicro(int64(b.Time)).UTC()
	}
	return block
}

// Verified describes a chain that is whole.
type Verified struct {
	Dir       string    `json:"dir"`
	Height    uint64    `json:"height"`
	BlockHash dbft.Hash `json:"block_hash"`
	Txs       uint64    `json:"txs"`
	// Epoch is that of the next block.
	Epoch uint64 `json:"epoch"`
	// FirstHeight is where the check began. Txs counts from there.
	FirstHeight uint64 `json:"first_height"`
	// Snapshots are the heights of those that were checked.
	Snapshots []uint64 `json:"snapshots,omitempty"`
}

// VerifyAll checks the chain in each folder and calls whole with those that are. Then it checks
// that they agree, and returns all failures. It also returns the folders that share no height with
// the longest chain, not even by way of others, since that is pruned.
func VerifyAll(ctx context.Context, dirs []string, whole func(Verified)) (apart []string, failures error) {
	var chains []*Chain
	for _, dir := range dirs {
		var result Verified
		c, err := OpenChain(dir)
		if err == nil {
			result, err = c.verify(ctx)
		}
		if failures = errors.Join(failures, err); err == nil {
			chains = append(chains, c)
			whole(result)
		}
	}
	slices.SortStableFunc(chains, func(a, b *Chain) int { return cmp.Compare(b.Height(), a.Height()) })
	for i := 1; i < len(chains); i++ {
		// The longest among those that reach back far enough stands for the others.
		j := slices.IndexFunc(chains[:i], func(c *Chain) bool { return c.first() <= chains[i].Height()+1 })
		err := chains[max(j, 0)].agrees(chains[i])
		if errors.Is(err, store.ErrNoBlock) || err == nil && slices.Contains(apart, chains[max(j, 0)].Dir) {
			apart, err = append(apart, chains[i].Dir), nil
		}
		failures = errors.Join(failures, err)
	}
	return apart, failures
}

func (c *Chain) first() uint64 {
	if c.disk == nil {
		return 1
	}
	return c.disk.First()
}

// verify checks every checksum, computes every hash afresh from the first kept block on, and reads the snapshots.
func (c *Chain) verify(ctx context.Context) (Verified, error) {
	if c.disk == nil {
		return Verified{Dir: c.Dir, FirstHeight: 1}, nil
	}
	found, err := c.disk.Verify(ctx)
	if err != nil {
		return Verified{}, err
	} else if err := errors.Join(found.BadSnapshots, found.CheckBase()); err != nil {
		return Verified{}, fmt.Errorf("%s: %w", c.Dir, err)
	}
	v := Verified{Dir: c.Dir, Height: found.Height, BlockHash: dbft.Hash(found.Head), Txs: found.Txs, Epoch: uint64(found.Epoch), FirstHeight: found.First}
	for _, held := range found.Snapshots {
		v.Snapshots = append(v.Snapshots, held.Height)
	}
	return v, nil
}

// agrees checks that one of two verified chains is the start of the other, and else names
// the height at which they part. The error is ErrNoBlock if they have no height in common.
func (c *Chain) agrees(other *Chain) error {
	if c.disk == nil || other.disk == nil {
		return nil
	}
	if c.disk.Identity() != other.disk.Identity() {
		return fmt.Errorf("%s and %s belong to different clusters", c.Dir, other.Dir)
	}
	differsAt := func(height uint64) (bool, error) {
		ours, err := c.disk.Hashes(height, 1)
		theirs, otherErr := other.disk.Hashes(height, 1)
		return !slices.Equal(ours, theirs), cmp.Or(err, otherErr)
	}
	last := min(c.Height(), other.Height())
	if last == 0 {
		return nil
	} else if differs, err := differsAt(last); err != nil || !differs {
		return err
	}
	// Each hash covers all before it, so the chains are equal up to a height and then never again.
	first := min(max(c.first(), other.first(), 2)-1, last)
	equal := sort.Search(int(last-first), func(i int) bool {
		differs, _ := differsAt(first + uint64(i)) // at worst it names too low a height
		return differs
	})
	if equal == 0 && first > 1 {
		return fmt.Errorf("%s and %s disagree from height %d on, or from an earlier one that is pruned", c.Dir, other.Dir, first)
	}
	return fmt.Errorf("%s and %s disagree from height %d on", c.Dir, other.Dir, first+uint64(equal))
}
