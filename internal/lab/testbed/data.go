package testbed

import (
	"errors"
	"fmt"
	"io/fs"
	"os"
	"path/filepath"
	"strconv"
	"strings"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/node/store"
)

// keysFile holds all nodes' private keys, one a line.
const keysFile = "keys"

func dataDir(dir string, node int) string {
	if dir == "" {
		return ""
	}
	return filepath.Join(dir, "node"+strconv.Itoa(node), "data")
}

// loadKeys returns the keys in the cluster's folder, or new ones, which it leaves there.
func loadKeys(cfg Config) ([]dbft.PrivateKey, error) {
	keys := make([]dbft.PrivateKey, cfg.N)
	for i := range keys {
		keys[i] = dbft.GenerateKey()
	}
	if cfg.Dir == "" {
		return keys, nil
	}
	path := filepath.Join(cfg.Dir, keysFile)
	content, err := os.ReadFile(path)
	if errors.Is(err, fs.ErrNotExist) {
		return keys, saveKeys(cfg.Dir, keys)
	} else if err != nil {
		return nil, configError{err}
	}
	lines := strings.Fields(string(content))
	if len(lines) != cfg.N {
		return nil, ConfigErrorf("%s holds a cluster with n=%d, not n=%d: run as many nodes, or choose a new folder", cfg.Dir, len(lines), cfg.N)
	}
	for i, line := range lines {
		if keys[i], err = dbft.ParsePrivateKey(line); err != nil {
			return nil, ConfigErrorf("%s: node %d: %w", path, i, err)
		}
	}
	return keys, nil
}

func saveKeys(dir string, keys []dbft.PrivateKey) error {
	if _, err := os.Stat(filepath.Dir(dataDir(dir, 0))); err == nil {
		return ConfigErrorf("%s has nodes' folders but no file %q, so another command made it: choose a new folder", dir, keysFile)
	}
	if err := os.MkdirAll(dir, 0o755); err != nil {
		return configError{err}
	}
	file, err := os.OpenFile(filepath.Join(dir, keysFile), os.O_WRONLY|os.O_CREATE|os.O_EXCL, 0o600)
	if err != nil {
		return configError{err}
	}
	var content strings.Builder
	for _, key := range keys {
		content.WriteString(key.Export() + "\n")
	}
	_, err = file.WriteString(content.String())
	return errors.Join(err, file.Sync(), file.Close())
}

// prepareData returns the greatest height on the nodes' disks. If a chain exists, a
// node that has lost its data must not start afresh, and so the configs say.
func prepareData(configs []dbft.Config) (height uint64, _ error) {
	for i, config := range configs {
		if config.Dir == "" {
			continue
		}
		reader, err := store.OpenReader(config.Dir)
		if errors.Is(err, store.ErrNoData) {
			continue
		} else if err != nil {
			return 0, fmt.Errorf("node %d: %w", i, err)
		}
		height = max(height, reader.Height())
	}
	for i := range configs {
		configs[i].Existing = height > 0 && configs[i].Dir != ""
	}
	return height, nil
}
