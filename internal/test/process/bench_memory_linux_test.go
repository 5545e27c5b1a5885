package process

import (
	"flag"
	"fmt"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/test/harness"
)

var stateFlag = flag.Int64("state", 64, "the size of the application's state, in MiB")

// peakMiB is the most memory that one of some nodes has had resident since it started.
func peakMiB(b *testing.B, c *harness.Processes, members ...int) (peak float64) {
	for _, i := range members {
		status, err := os.ReadFile(fmt.Sprintf("/proc/%d/status", c.Process(i).Pid))
		must(b, err)
		_, rest, _ := strings.Cut(string(status), "VmHWM:")
		var kib float64
		_, err = fmt.Sscan(rest, &kib)
		must(b, err)
		peak = max(peak, kib/1024)
	}
	return peak
}

// BenchmarkSnapshotMemory weighs whole processes, whose application takes no memory: idle,
// while they write one of -state, and while a wiped one fetches and restores it.
func BenchmarkSnapshotMemory(b *testing.B) {
	const n, wiped = 4, 3
	port := harness.FreePorts(b, n)
	c := harness.LaunchProcesses(b, n, func(i int) string { return fmt.Sprint("127.0.0.1:", port+i) }, func(_ int, cmd *exec.Cmd) error {
		cmd.Env = append(cmd.Env, "GOGC=", "GOMAXPROCS=") // as in production
		return cmd.Start()
	})
	for _, i := range c.All {
		c.AwaitStatus(i, "it is ready", func(s dbft.Status) bool { return s.Ready })
	}
	b.ReportMetric(0, "ns/op")
	b.ReportMetric(peakMiB(b, c, c.All...), "idle-MiB")

	restartToPrune(c, *stateFlag<<20)
	c.Commit("a chain that stands still gets a snapshot", c.All...)
	for _, i := range c.All {
		c.AwaitStatus(i, "the snapshot is written", func(s dbft.Status) bool { return s.SnapshotHeight > 0 })
	}
	b.ReportMetric(peakMiB(b, c, c.All...), "writing-MiB")

	growUntilPruned(c)
	c.Kill(wiped)
	c.Wipe(wiped)
	began := time.Now()
	c.Rejoin(wiped)
	c.Commit("rejoined", wiped)
	b.ReportMetric(time.Since(began).Seconds(), "rejoin-s")
	b.ReportMetric(peakMiB(b, c, wiped), "restoring-MiB")
	b.ReportMetric(peakMiB(b, c, c.All[:wiped]...), "serving-MiB")
	if !strings.Contains(c.Process(wiped).Stderr.String(), "restoring the application") {
		b.Error("it has rejoined without a snapshot")
	}
	c.Finish()
}
