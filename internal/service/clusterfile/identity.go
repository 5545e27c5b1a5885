package clusterfile

import (
	"path/filepath"
	"slices"
	"strconv"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/node/store"
	"github.com/dbft/dbft/wire"
)

// Identity is the hash that a node's data has of its cluster: see [dbft.Status].
func (c *Cluster) Identity() dbft.Hash {
	return dbft.Hash(wire.Cluster{Members: c.Config().Members, Settings: []wire.Setting{
		{Name: "name", Value: c.Name},
		{Name: "max_tx_size", Value: strconv.Itoa(c.MaxTxSize)},
		{Name: "pipeline", Value: strconv.Itoa(c.Pipeline)},
		{Name: "key_horizon", Value: strconv.Itoa(c.KeyHorizon)},
	}}.Identity())
}

// foundersIn returns how many of the first members make the identity of the data in any of some
// nodes' folders, or all if none do.
func (c Cluster) foundersIn(dirs []string) int {
	all, identity := c.Members, dbft.Hash{}
	for i := 0; i < len(dirs) && identity == (dbft.Hash{}); i++ {
		identity = identityIn(dirs[i], c.Identity())
	}
	for n := min(len(all), dbft.MaxMembers); n > 0; n-- {
		if c.Members = all[:n]; c.Identity() == identity {
			return n
		}
	}
	return len(all)
}

// RememberedPath is a copy of the cluster file that a folder's data was made with. It spares
// reading the data, and says what has changed: the store has its own check.
func RememberedPath(dir string) string { return filepath.Join(dir, DataName, ClusterName) }

// identityIn returns that of a node's data, or zero without any. The copy of the
// cluster file is believed if it is as expected, or the data cannot be read.
func identityIn(dir string, expected dbft.Hash) (identity dbft.Hash) {
	if remembered, err := LoadCluster(RememberedPath(dir)); err == nil {
		identity = remembered.Identity()
	}
	if identity != expected {
		if data, err := store.OpenReader(filepath.Join(dir, DataName)); err == nil {
			return dbft.Hash(data.Identity())
		}
	}
	return identity
}

// LacksFounderOf explains that a founder's entry has been taken out of the file, or returns "".
func (c *Cluster) LacksFounderOf(original *Cluster) string {
	isMissing := func(m Member) bool { _, ok := c.find(m.Key); return !ok }
	k := slices.IndexFunc(original.Members, isMissing)
	if k < 0 || !slices.ContainsFunc(original.Members, func(m Member) bool { return !isMissing(m) }) {
		return ""
	}
	return "the entry of member " + strconv.Itoa(k) + " is missing; " + foundersStay
}
