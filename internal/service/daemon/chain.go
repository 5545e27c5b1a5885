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

// Stream calls each with the blocks from a height on, and returns its first error. Unless
// it is to follow, it ends with the last one.
func (c *Chain) Stream(ctx context.Context, from uint64, follow bool, each func(*dbft.Block) error) error {
	for height := max(from, 1); ; {
		for ; height <= c.Height() && ctx.Err() == nil; height++ {
			b, err := c.disk.Block(height)
			if err == nil {
				err = each(&dbft.Block{Height: b.Height, Hash: dbft.Hash(b.Hash), Parent: dbft.Hash(b.Parent), Txs: slices.Collect(b.Txs())})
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

// Verified describes a chain that is whole.
type Verified struct {
	Dir       string    `json:"dir"`
	Height    uint64    `json:"height"`
	BlockHash dbft.Hash `json:"block_hash"`
	Txs       uint64    `json:"txs"`
}

// VerifyAll checks the chain in each folder and calls whole with those that are. Then it
// checks that each is the start of the longest. It returns all failures.
func VerifyAll(ctx context.Context, dirs []string, whole func(Verified)) (failures error) {
	var chains []*Chain
	for _, dir := range dirs {
		var result Verified
		chain, err := OpenChain(dir)
		if err == nil {
			result, err = chain.verify(ctx)
		}
		if failures = errors.Join(failures, err); err == nil {
			chains = append(chains, chain)
			whole(result)
		}
	}
	slices.SortStableFunc(chains, func(a, b *Chain) int { return cmp.Compare(b.Height(), a.Height()) })
	for i := 1; i < len(chains); i++ {
		failures = errors.Join(failures, chains[0].agrees(chains[i]))
	}
	return failures
}

// verify checks every checksum, and computes every hash afresh from the cluster's identity on.
func (c *Chain) verify(ctx context.Context) (Verified, error) {
	v := Verified{Dir: c.Dir}
	if c.disk == nil {
		return v, nil
	}
	head := c.disk.Identity()
	for ; v.Height < c.Height(); v.Height++ {
		block, err := c.disk.Block(v.Height + 1)
		if err := cmp.Or(err, ctx.Err()); err != nil {
			return v, err
		}
		if err := block.Verify(head); err != nil {
			return v, fmt.Errorf("%s: %w", c.Dir, err)
		}
		head = block.Hash
		v.Txs += uint64(block.Len())
	}
	v.BlockHash = dbft.Hash(head)
	return v, c.disk.Check()
}

// agrees checks that one of two verified chains is the start of the other, and else names
// the height at which they part.
func (c *Chain) agrees(other *Chain) error {
	if c.disk == nil || other.disk == nil {
		return nil
	}
	if c.disk.Identity() != other.disk.Identity() {
		return fmt.Errorf("%s and %s belong to different clusters", c.Dir, other.Dir)
	}
	// Each hash covers all before it, so the chains are equal up to a height and then never again.
	common := min(c.Height(), other.Height())
	var failure error
	equal := sort.Search(int(common), func(i int) bool {
		ours, err := c.disk.Hashes(uint64(i)+1, 1)
		theirs, otherErr := other.disk.Hashes(uint64(i)+1, 1)
		failure = cmp.Or(failure, err, otherErr)
		return !slices.Equal(ours, theirs)
	})
	if failure == nil && uint64(equal) < common {
		return fmt.Errorf("%s and %s disagree from height %d on", c.Dir, other.Dir, equal+1)
	}
	return failure
}
