package process

import (
	"math"
	"testing"
	"testing/fstest"
)

func TestTheLowestLimitOfTheControlGroupsCounts(t *testing.T) {
	for name, c := range map[string]struct {
		groups string
		limits map[string]string
		want   int64
	}{
		"no Linux":            {"", nil, math.MaxInt64},
		"no limit":            {"0::/\n", map[string]string{"memory.max": "max\n"}, math.MaxInt64},
		"container":           {"0::/\n", map[string]string{"memory.max": "512\n"}, 512},
		"unit in a slice":     {"0::/a/b\n", map[string]string{"a/memory.max": "300\n", "a/b/memory.max": "400\n"}, 300},
		"version 1":           {"5:cpu:/x\n4:memory:/docker/1\n", map[string]string{"memory/memory.limit_in_bytes": "256\n"}, 256},
		"version 1, no limit": {"4:memory:/\n", map[string]string{"memory/memory.limit_in_bytes": "9223372036854771712\n"}, math.MaxInt64},
	} {
		root := fstest.MapFS{"proc/self/cgroup": {Data: []byte(c.groups)}}
		for file, limit := range c.limits {
			root["sys/fs/cgroup/"+file] = &fstest.MapFile{Data: []byte(limit)}
		}
		if got := cgroupMemory(root); got != c.want {
			t.Errorf("%s: got %d, want %d", name, got, c.want)
		}
	}
}
