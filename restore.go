package dbft

import (
	"context"
	"fmt"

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
	result, err := store.RestoreFolder(ctx, cfg.Dir, cfg.storeOptions(), store.Restoration(opts))
	if err != nil {
		return Restored{}, err
	}
	return Restored{result.Height, Hash(result.Head), result.Aside}, nil
}
