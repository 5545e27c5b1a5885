package process

import (
	"fmt"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/dbft/dbft"
)

// A limit on the size of its files is a full disk for one process alone.
func TestProcessStopsWhenItsFilesCannotGrow(t *testing.T) {
	const limit, size = 2 << 20, 100_000
	c := startProcesses(t)
	c.Commit("before", 0)
	must(t, unix.Prlimit(c.Process(0).Pid, unix.RLIMIT_FSIZE, &unix.Rlimit{Cur: limit, Max: limit}, nil))
	for i := 0; ; i++ {
		if _, err := c.Submit(patient(t), 0, fmt.Sprintf("%0*d", size, i), false); err != nil {
			break
		} else if i > limit/size {
			t.Fatal("the node acknowledges more than its disk holds")
		}
	}
	c.AwaitFailure(0, c.Dirs[0], unix.EFBIG.Error())
	c.CheckLogs(c.Dirs[0])

	c.Commit("meanwhile", 1)
	c.Start(0)
	c.Finish()
}

// A process that stands still, as in a paused virtual machine, wakes up with dead
// links and timers that are all overdue.
func TestPausedProcessCatchesUp(t *testing.T) {
	c := startProcesses(t)
	c.StartLoad(1)
	c.Commit("before", c.All...)
	must(t, c.Process(3).Signal(unix.SIGSTOP))
	c.AwaitUnderLightLoad(0, "node 3 given up, and far behind", func(s dbft.Status) bool {
		return !s.Members[3].Linked && s.Height > s.Members[3].Height+5*dbft.DefaultPipeline
	})
	must(t, c.Process(3).Signal(unix.SIGCONT))
	c.Commit("after", 3)
	c.Finish()
}
