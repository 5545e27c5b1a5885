package testbed

import (
	"io/fs"
	"path/filepath"
)

// DiskUsage returns the bytes that a folder takes, as du counts them. Files may vanish meanwhile.
func DiskUsage(dir string) (bytes int64) {
	_ = filepath.WalkDir(dir, func(_ string, entry fs.DirEntry, err error) error {
		if err == nil {
			if info, err := entry.Info(); err == nil {
				bytes += allocated(info)
			}
		}
		return nil
	})
	return bytes
}

// LargestFolder is the greatest [DiskUsage] of a correct node's data.
func (c *Cluster) LargestFolder() (bytes int64) {
	for _, config := range c.Configs[c.cfg.Faulty:] {
		if config.Dir != "" {
			bytes = max(bytes, DiskUsage(config.Dir))
		}
	}
	return bytes
}
