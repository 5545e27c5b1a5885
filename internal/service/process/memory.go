package process

import (
	"io/fs"
	"log/slog"
	"math"
	"os"
	"path"
	"runtime/debug"
	"strconv"
	"strings"
)

// limitMemory tells Go's collector of a container's or a unit's limit, unless GOMEMLIMIT has the
// word. Otherwise the heap grows to twice what is live, whatever the kernel allows. The HTTP
// API sizes its own limits by it.
func limitMemory(logger *slog.Logger) {
	if allowed := cgroupMemory(os.DirFS("/")); allowed < math.MaxInt64 && os.Getenv("GOMEMLIMIT") == "" {
		limit := allowed / 4 * 3 // the kernel counts sockets and files too
		debug.SetMemoryLimit(limit)
		logger.Info("memory is limited", "cgroup_mib", allowed>>20, "heap_mib", limit>>20)
	}
}

// cgroupMemory returns the lowest limit of the process's control groups and their parents, or math.MaxInt64.
func cgroupMemory(root fs.FS) int64 {
	const noLimit = 1 << 60 // version 1 has no word for it
	least := int64(math.MaxInt64)
	groups, _ := fs.ReadFile(root, "proc/self/cgroup") // only Linux has it
	for line := range strings.Lines(string(groups)) {
		_, line, _ = strings.Cut(strings.TrimSpace(line), ":")
		controllers, group, _ := strings.Cut(line, ":")
		mount, file := "sys/fs/cgroup", "memory.max"
		if controllers == "memory" {
			mount, file = "sys/fs/cgroup/memory", "memory.limit_in_bytes"
		} else if controllers != "" {
			continue
		}
		// A container may see its own group at the mount point, under whatever name.
		for dir := path.Join(mount, group); strings.HasPrefix(dir, mount); dir = path.Dir(dir) {
			content, _ := fs.ReadFile(root, path.Join(dir, file))
			if limit, err := strconv.ParseInt(strings.TrimSpace(string(content)), 10, 64); err == nil && limit < noLimit {
				least = min(least, limit)
			}
		}
	}
	return least
}
