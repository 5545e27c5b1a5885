package replica

import (
	"slices"
	"testing"

	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/snapshot"
)

// A node has jumped to height 3. The later snapshots are of transfers that it gave up, or have lost the log's part.
func TestOnlySnapshotThatANodeCanStartFromIsKept(t *testing.T) {
	of := func(part snapshot.Part, heights ...uint64) (held []snapshot.Held) {
		for _, height := range heights {
			h := snapshot.Held{Offer: snapshot.Offer{Height: height}, Growth: chain.Growth{Bytes: height}}
			h.IDs[part][0] = 1
			held = append(held, h)
		}
		return held
	}
	for _, later := range [][]snapshot.Held{of(snapshot.Log, 20, 30), of(snapshot.App, 4, 5)} {
		kp := newKeeper(&shared{history: history{height: 10}})
		kp.held, kp.bytes = append(of(snapshot.Log, 1, 2, 3), later...), 10
		if kp.dropNeedless(); !slices.Contains(kp.held, of(snapshot.Log, 3)[0]) {
			t.Errorf("it keeps only %v", kp.held)
		}
	}
}
