package chain

import (
	"fmt"

	"github.com/dbft/dbft/instance"
)

// SnapshotHead returns the height and the hash of the last block of an encoded [Snapshot], for a
// reader that does not know the rules.
func SnapshotHead(encoded []byte) (height uint64, head Hash, err error) {
	r := &reader{buf: encoded}
	version, e, height := r.uint(), r.uint(), r.uint()
	for range r.count(len(encoded) / len(head)) {
		_, head, _ = r.uint(), r.hash(), r.members()
		for range r.upTo(instance.MaxMembers) {
			r.uint()
		}
	}
	if r.failed || version != headerVersion || e != epoch {
		return 0, Hash{}, fmt.Errorf("snapshot of version %d and epoch %d: %w", version, e, ErrMalformed)
	}
	return height, head, nil
}
