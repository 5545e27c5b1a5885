package store

import (
	"errors"
	"fmt"
	"slices"

	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/snapshot"
)

// snapshotsDir is the folder of the shelf.
const snapshotsDir = "snapshots"

// StateAt returns the chain's state at a stored height. Once blocks are pruned, the newest whole
// snapshot up to there stands in for them.
func StateAt(st Reader, rules chain.Rules, identity chain.Hash, height uint64) (*chain.State, error) {
	first := st.First()
	if first == 1 {
		return chain.Resume(rules, chain.NewState(rules, identity).Snapshot(), st, height)
	}
	var problems error
	for _, held := range slices.Backward(basesFor(st, height)) {
		base, err := st.Shelf().LogState(rules, held.Height)
		if err == nil {
			return chain.Resume(rules, base, st, height)
		}
		problems = errors.Join(problems, err)
	}
	return nil, errors.Join(problems, noBase(first-1, height))
}

func noBase(from, to uint64) error {
	return fmt.Errorf("the data folder is %w: it has no whole snapshot from height %d to %d, in place of the blocks that are pruned; %s",
		ErrDamaged, from, to, RejoinAdvice)
}

// basesFor lists the snapshots from which the kept blocks lead to a height.
func basesFor(st Reader, height uint64) []snapshot.Held {
	first := st.First()
	return slices.DeleteFunc(st.Shelf().List(), func(h snapshot.Held) bool {
		return h.Height > height || h.Height+1 < first || !h.Has(snapshot.Log)
	})
}
