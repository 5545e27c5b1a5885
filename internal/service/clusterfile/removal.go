package clusterfile

import (
	"fmt"
	"path/filepath"

	"github.com/dbft/dbft"
)

func removalPath(dir string) string { return filepath.Join(dir, DataName, RemovedName) }

// RemovalPath is the file that marks a removed member, and has the members as it last knew them.
func (n *Node) RemovalPath() string { return removalPath(n.Dir) }

// IsRemoved reports whether the node has learned of its removal, or its cluster file shows that.
func (n *Node) IsRemoved() bool { return Exists(n.RemovalPath()) || n.Cluster.HasRemoved(n.Self) }

// Removal is the error for the folder of a removed member.
func (n *Node) Removal() error {
	return fmt.Errorf("%s, of member %d: %w, and its key is never taken back; to join again, make a new folder with `cluster keygen`, and have its entry approved",
		n.Dir, n.Self, dbft.ErrRemoved)
}
