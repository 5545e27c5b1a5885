package clusterfile

import (
	"cmp"
	"os"
	"path/filepath"
	"regexp"
	"slices"
	"strconv"

	"github.com/dbft/dbft/internal/node/store"
)

// A folder that holds a whole cluster has the founders in node0, node1 and so on. Later
// members' folders stand beside them, under any name, and a former member's may be gone.

// NodeDir returns the folder of a founder in a folder that holds a whole cluster.
func NodeDir(dir string, node int) string { return filepath.Join(dir, "node"+strconv.Itoa(node)) }

var numberedName = regexp.MustCompile(`^node(0|[1-9]\d*)$`)

// nodeDirsIn lists the numbered folders, and the others that have an invitation.
func nodeDirsIn(dir string) (dirs []string) {
	if IsNodeDir(dir) {
		return nil
	}
	entries, _ := os.ReadDir(dir) // what is no folder holds no node
	slices.SortStableFunc(entries, func(a, b os.DirEntry) int { return len(a.Name()) - len(b.Name()) })
	for _, entry := range entries {
		sub := filepath.Join(dir, entry.Name())
		if numberedName.MatchString(entry.Name()) || IsNodeDir(sub) && mayHaveInvitation(sub) {
			dirs = append(dirs, sub)
		}
	}
	return dirs
}

// mayHaveInvitation holds for a file with a mistake too, so that the mistake is reported.
func mayHaveInvitation(dir string) bool {
	content, _ := ReadText(filepath.Join(dir, ClusterName))
	_, has := indexKeys(content).places["epoch"]
	return has
}

// IsClusterDir reports whether a folder holds a whole cluster.
func IsClusterDir(dir string) bool { return len(nodeDirsIn(dir)) > 0 }

// NodeDirs replaces each folder of a whole cluster by those of its nodes.
func NodeDirs(given []string) (dirs []string) {
	for _, dir := range given {
		if nodes := nodeDirsIn(dir); len(nodes) > 0 {
			dirs = append(dirs, nodes...)
		} else {
			dirs = append(dirs, dir)
		}
	}
	return dirs
}

// LoadAll reads a folder that holds a whole cluster. It returns the nodes in the order of their numbers,
// without those that are known to have been removed, and newcomers that have no invitation yet.
func LoadAll(dir string) (*Cluster, []*Node, error) {
	dirs := nodeDirsIn(dir)
	cluster, err := loadCluster(filepath.Join(dir, ClusterName), dirs...)
	if err != nil {
		return nil, nil, err
	}
	if missing := cluster.missingFounder(dir); missing != "" && !slices.ContainsFunc(dirs, hasChangedMembers) {
		return nil, nil, NotNodeDir(missing)
	}
	var all []*Node
	for _, sub := range dirs {
		if isAwaitingInvitation(sub) || Exists(removalPath(sub)) {
			continue
		}
		n, err := LoadNode(sub)
		if err != nil {
			return nil, nil, err
		} else if i := slices.IndexFunc(all, func(other *Node) bool { return other.Key == n.Key }); i >= 0 {
			return nil, nil, mistakeIn(sub, "this folder has the same key as %s; move the copy out of %s", all[i].Dir, dir)
		}
		all = append(all, n)
	}
	// One that was down when it was replaced does not know, and its successor may have its address.
	nodes := slices.DeleteFunc(slices.Clone(all), func(n *Node) bool {
		return slices.ContainsFunc(all, func(other *Node) bool {
			return other.Cluster.HasRemoved(n.Self) && other.Cluster.Difference(n.Cluster) == ""
		})
	})
	if len(nodes) == 0 {
		return nil, nil, mistakeIn(dir, "no current member has its folder here")
	}
	slices.SortStableFunc(nodes, func(a, b *Node) int { return cmp.Compare(a.Self, b.Self) })
	return cluster, nodes, nil
}

func (c *Cluster) missingFounder(dir string) string {
	for i := range c.Members {
		if !Exists(NodeDir(dir, i)) {
			return NodeDir(dir, i)
		}
	}
	return ""
}

// isAwaitingInvitation holds for a folder that keygen has made, until it has a cluster file.
func isAwaitingInvitation(dir string) bool {
	return isEmpty(filepath.Join(dir, ClusterName)) && Exists(filepath.Join(dir, EntryName)) && Exists(filepath.Join(dir, FirstStartName))
}

func hasChangedMembers(dir string) bool {
	if mayHaveInvitation(dir) {
		return true
	}
	data, err := store.OpenReader(filepath.Join(dir, DataName))
	if err != nil {
		return false
	}
	last, _, err := data.Summary(data.Height())
	return err == nil && (last.Epoch > 0 || last.Next != nil)
}
