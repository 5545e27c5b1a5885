package harness

import (
	"fmt"
	"os"
	"strconv"
	"syscall"
)

// yieldToOtherTests lowers a child's priority. The system shares the CPU among threads, so the
// dozens of busy children of one package would leave a twentieth of it to the package tested beside it.
func yieldToOtherTests(pid int) {
	const niceness = 10
	threads, _ := os.ReadDir(fmt.Sprintf("/proc/%d/task", pid)) // later ones inherit it
	for _, thread := range threads {
		if id, err := strconv.Atoi(thread.Name()); err == nil {
			_ = syscall.Setpriority(syscall.PRIO_PROCESS, id, niceness) // it may have ended
		}
	}
}
