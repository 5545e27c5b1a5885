package replica

import "testing"

// Each chore that ends shows the shelf again, so repeats would breed more of themselves.
func TestSnapshotIsDroppedOnceWhileTheChoreWaits(t *testing.T) {
	b, shelf := newSubject(t, false, 0, 0, 0), holding(t, 0, otherBlocks("tx", 7)...).Shelf()
	b.history.height, b.keeper.bytes = 7, 1<<20
	for range 3 {
		b.Shelved(shelf.List())
		b.keeper.review()
	}
	if len(b.chores) != 3 {
		t.Errorf("%d chores for the 3 snapshots between the oldest two and the newest two", len(b.chores))
	}
}
