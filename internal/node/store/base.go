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
	for _, held := range slices.Backward(st.Shelf().List()) {
		if held.Height > height || held.Height+1 < first || !held.Has(snapshot.Log) {
			continue
		}
		base, err := st.Shelf().LogState(rules, held.Height)
		if err == nil {
			return chain.Resume(rules, base, st, height)
		}
		problems = errors.Join(problems, err)
	}
	return nil, errors.Join(problems, fmt.Errorf("the data folder is %w: it has no whole snapshot from height %d to %d, in place of the blocks that are pruned; %s",
		ErrDamaged, first-1, height, RejoinAdvice))
}
