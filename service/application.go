package service

import (
	"errors"
	"fmt"
	"io"
	"os"
	"slices"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/callback"
	"github.com/dbft/dbft/internal/node/store/vfs"
	"github.com/dbft/dbft/internal/service/clusterfile"
)

// setUpApplication calls Setup, and returns what to call once the node has stopped.
func (c *Config) setUpApplication(folder *clusterfile.Node, cfg *dbft.Config) (release func() error, _ error) {
	dir, lockFile := folder.Path(clusterfile.AppName), folder.Path(clusterfile.AppLockName)
	if c.Setup == nil {
		// A bare node would vote for what the application refuses, and prune what that has yet to apply.
		if clusterfile.Exists(lockFile) {
			return nil, &clusterfile.Error{Path: folder.Dir, Err: fmt.Errorf(
				"a program with an application of its own has run this folder; start that program, as `cluster up --program` does for all nodes; or, to do without the application, remove %s", lockFile)}
		}
		return func() error { return nil }, nil
	}
	// The node locks its data only later, when Setup has opened the application's files.
	lock, err := vfs.OS{}.Lock(lockFile)
	if err != nil {
		return nil, fmt.Errorf("%s: %w", folder.Dir, err)
	}
	if err := errors.Join(os.MkdirAll(dir, 0o700), vfs.OS{}.SyncDir(folder.Dir)); err != nil {
		return nil, errors.Join(err, lock.Close())
	}
	given := *cfg
	cfg.Members = slices.Clone(cfg.Members)
	if err := c.Setup(cfg, dir); err != nil {
		return nil, errors.Join(err, lock.Close())
	}
	release = lock.Close
	if app, ok := cfg.App.(io.Closer); ok && !callback.HoldsNil(app) {
		release = func() error { return errors.Join(app.Close(), lock.Close()) }
	}
	if !isSameMember(&given, cfg) {
		return nil, errors.Join(fmt.Errorf("%w: Setup must leave Members, Key, Name, MaxTxSize, Pipeline, KeyHorizon, Dir and Existing as the folder has them", dbft.ErrConfig), release())
	}
	return release, nil
}

func isSameMember(a, b *dbft.Config) bool {
	return slices.Equal(a.Members, b.Members) && a.Key == b.Key && a.Dir == b.Dir && a.Existing == b.Existing &&
		a.Name == b.Name && a.MaxTxSize == b.MaxTxSize && a.Pipeline == b.Pipeline && a.KeyHorizon == b.KeyHorizon
}
