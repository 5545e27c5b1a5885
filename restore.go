package dbft

import (
	"context"
	"fmt"
	"slices"

	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/store"
)

// ErrOtherChain means that [Restore] found a longer or different chain than the source's, and changed nothing.
var ErrOtherChain = store.ErrOtherChain

// RestoreOptions say what [Restore] resumes from.
type RestoreOptions struct {
	// From is the Dir of one member, or a copy of it. It must be the same for all members.
	From string
	// SetAside lets the restore replace a longer or different chain, which is moved and not deleted.
	SetAside bool
}

// Restored describes a member's data after [Restore].
type Restored struct {
	// Height and BlockHash are those of the last block, and must be the same at all members.
	Height    uint64
	BlockHash Hash
	// Aside is the folder to which the member's old data was moved, or empty.
	Aside string
}

// Restore resumes the chain from one member's copy, for when more than t members have lost their
// data or are on different chains. With all nodes stopped, call it once for every member, in any
// order, the source included. It checks the whole source, gives cfg.Dir that chain and its
// snapshots, and drops all votes. Damaged data is set aside, and so are blocks that end before
// the first that the source keeps. If it fails or is cut short, call it again.
//
// Blocks that the source lacks are lost, though they may have had receipts, and an App that has
// applied any must be rebuilt. Single agreements that were open never end. Slots up to the highest
// that the source has used fail with [ErrSlotRetired]; use no slot again that any member has used.
//
// The members are those of the source's next block. For a former one it fails with [ErrRemoved], and for
// a later one, or with an Invitation to an epoch that the source lacks, with [ErrConfig]. It changes nothing then.
//
// A member that is left out, or restored differently or a second time, votes with none of the
// others, and its [Status] says so.
func Restore(ctx context.Context, cfg Config, opts RestoreOptions) (Restored, error) {
	cfg.Rejoin = false // it does nothing once there is data
	cfg, err := cfg.withDefaults()
	if err != nil {
		return Restored{}, err
	}
	if cfg.Dir == "" || opts.From == "" {
		return Restored{}, fmt.Errorf("%w: Restore needs a Dir, and a folder to restore from", ErrConfig)
	}
	how := store.Restoration{From: opts.From, SetAside: opts.SetAside, Rules: new(cfg.replica()).Rules(), Admit: cfg.checkRestored}
	result, err := store.RestoreFolder(ctx, cfg.Dir, cfg.storeOptions(), how)
	if err != nil {
		return Restored{}, err
	}
	return Restored{result.Height, Hash(result.Head), result.Aside}, nil
}

// checkRestored says why this node could not vote in the epoch of a restored chain's next block.
func (c *Config) checkRestored(e *chain.Epoch) error {
	_, isMember := e.Find(chain.Key(c.Key.Public()))
	invited := c.Invitation.internal()
	switch {
	case slices.Contains(e.Retired(), chain.Key(c.Key.Public())):
		return fmt.Errorf("by the source's chain, which is in epoch %d, %w; nothing was changed: restore only that epoch's members", e.Number, ErrRemoved)
	case !isMember:
		return fmt.Errorf("%w: the source's chain is in epoch %d, before this member was added; nothing was changed: "+
			"restore that epoch's members, and then add this one again, with an empty data folder", ErrConfig, e.Number)
	case invited != nil && (invited.Number > e.Number || !e.At(invited.Number).Matches(invited)):
		return fmt.Errorf("%w: the invitation is to an epoch %d after block %d, and the source's chain, which is in epoch %d, has no such epoch; "+
			"nothing was changed: use the cluster file or the Config that this member first had, or an invitation from a member that is restored already",
			ErrConfig, invited.Number, invited.Since, e.Number)
	}
	return nil
}
