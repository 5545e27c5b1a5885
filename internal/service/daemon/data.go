package daemon

import (
	"errors"
	"fmt"
	"io/fs"
	"net"
	"os"
	"path/filepath"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/node/store"
	"github.com/dbft/dbft/internal/node/store/vfs"
	"github.com/dbft/dbft/internal/service/clusterfile"
)

// prepareFirstStart makes the data folder of a member that has never run. The mark
// that allows it is durably gone before the node casts its first vote.
func prepareFirstStart(folder *clusterfile.Node, cfg dbft.Config) error {
	mark := folder.Path(clusterfile.FirstStartName)
	if !clusterfile.Exists(mark) {
		return nil
	}
	// With Rejoin the mark may have come from a backup, and CreateData sets the fence.
	if err := dbft.CreateData(cfg); err != nil && !errors.Is(err, store.ErrExists) {
		return err
	}
	return errors.Join(os.Remove(mark), vfs.OS{}.SyncDir(folder.Dir))
}

// rememberedPath is a copy of the cluster file that the data was made with. It serves
// only to say what has changed: the store has its own check.
func rememberedPath(folder *clusterfile.Node) string {
	return filepath.Join(folder.Path(clusterfile.DataName), clusterfile.ClusterName)
}

func rememberCluster(folder *clusterfile.Node) error {
	if err := clusterfile.WriteNew(rememberedPath(folder), folder.Cluster.String(), 0o644); !errors.Is(err, fs.ErrExist) {
		return err
	}
	return nil
}

// explainRefusal adds the remedy to an error of dbft.Start.
func explainRefusal(folder *clusterfile.Node, err error) error {
	data := folder.Path(clusterfile.DataName)
	if _, ok := errors.AsType[*net.OpError](err); ok {
		return fmt.Errorf("%w; stop what uses that address, or set listen in %s", err, folder.Path(clusterfile.SettingsName))
	}
	switch {
	case errors.Is(err, dbft.ErrNoData):
		return fmt.Errorf("data folder %s %w, but this member has run before, and as a new one it could contradict its own votes; "+
			"mount the disk if it is only missing, or else run `cluster node %s --rejoin`", data, dbft.ErrNoData, folder.Dir)
	case errors.Is(err, store.ErrForeign):
		if old, loadErr := clusterfile.LoadCluster(rememberedPath(folder)); loadErr == nil && folder.Cluster.Difference(old) != "" {
			return &clusterfile.Error{Path: folder.Path(clusterfile.ClusterName), Err: fmt.Errorf(
				"this is a different cluster from the one in %s: %s; undo the change or, if the node first ran with a wrong file, "+
					"move the data folder away and start with --rejoin", data, folder.Cluster.Difference(old))}
		}
	}
	return err
}
