package process

import (
	"errors"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"testing"

	"golang.org/x/sys/unix"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/node/alarm"
	"github.com/dbft/dbft/internal/test/harness"
)

// disk is a file system in memory that is mounted nowhere, and so vanishes with the test's process.
type disk struct {
	t    *testing.T
	root string
}

func newDisk(t *testing.T) disk {
	config, err := unix.Fsopen("tmpfs", unix.FSOPEN_CLOEXEC)
	if err != nil {
		t.Skipf("cannot make a file system, which takes CAP_SYS_ADMIN: %v", err)
	}
	must(t, errors.Join(unix.FsconfigSetString(config, "size", "96m"), unix.FsconfigCreate(config)))
	mount, err := unix.Fsmount(config, unix.FSMOUNT_CLOEXEC, 0)
	must(t, errors.Join(err, unix.Close(config)))
	t.Cleanup(func() { _ = unix.Close(mount) })
	return disk{t, fmt.Sprintf("/proc/%d/fd/%d", os.Getpid(), mount)}
}

// leave takes up all the room but so many bytes.
func (d disk) leave(room int64) {
	filler, err := os.OpenFile(filepath.Join(d.root, "filler"), os.O_WRONLY|os.O_CREATE|os.O_APPEND, 0o600)
	must(d.t, err)
	var stat unix.Statfs_t
	must(d.t, unix.Statfs(d.root, &stat))
	_, err = filler.Write(make([]byte, max(int64(stat.Bavail)*int64(stat.Bsize)-room, 0))) //nolint:unconvert // its type depends on the processor
	if !errors.Is(err, unix.ENOSPC) {                                                      // the node writes too
		must(d.t, err)
	}
	must(d.t, filler.Close())
}

func (d disk) makeRoom() { must(d.t, os.Remove(filepath.Join(d.root, "filler"))) }

// cramped is a cluster that prunes, whose last node has a small disk.
type cramped struct {
	*harness.Processes
	disk
}

const crampedNode = 3

func startCramped(t *testing.T, state int64) cramped {
	d := newDisk(t)
	c := cramped{startProcesses(t), d}
	c.Kill(crampedNode)
	dir := filepath.Join(d.root, "data")
	must(t, os.CopyFS(dir, os.DirFS(c.Dirs[crampedNode])))
	c.Dirs[crampedNode] = dir
	c.Start(crampedNode)
	restartToPrune(c.Processes, state)
	return c
}

// fillUntilItStops also takes whatever room the node makes, and holds its folder to its receipts.
func (c cramped) fillUntilItStops() {
	count := 0
	harness.Eventually(c.t, "the node stops", func() bool {
		c.leave(0)
		count++
		_, err := c.Submit(patient(c.t), crampedNode, padded("on a full disk", count), false)
		return err != nil
	})
	c.AwaitFailure(crampedNode, unix.ENOSPC.Error())
	c.CheckLogs(c.Dirs[crampedNode])
}

// goOn makes room, and expects the node to take a snapshot and prune again.
func (c cramped) goOn() {
	c.makeRoom()
	c.Start(crampedNode)
	height, count := c.Commit("with room", crampedNode)[0].Height, 0
	c.AwaitStatus(crampedNode, "it prunes again", func(s dbft.Status) bool {
		count++
		c.Commit(padded("with room", count), c.All...)
		return s.FirstHeight > height
	})
	c.Finish()
}

func TestDiskFillsDuringASnapshot(t *testing.T) {
	c := startCramped(t, smallState)
	c.AwaitStatus(crampedNode, "it has started", func(s dbft.Status) bool { return s.Ready })
	c.leave(smallState / 2)
	c.Commit("a chain that stands still gets a snapshot", crampedNode)
	c.AwaitStatus(crampedNode, "the snapshot fails", func(s dbft.Status) bool {
		return slices.ContainsFunc(s.Alarms, func(a dbft.Alarm) bool { return a.Kind == string(alarm.SnapshotFailed) })
	})
	c.Commit("that does not stop the node", crampedNode)
	c.fillUntilItStops()
	c.goOn()
}

func TestDiskFillsDuringATransfer(t *testing.T) {
	c := startCramped(t, largeState)
	growUntilPruned(c.Processes)
	killInTransfer(c.Processes, crampedNode)
	c.leave(largeState / 2)
	c.Start(crampedNode)
	c.AwaitFailure(crampedNode, ".partial", unix.ENOSPC.Error())
	harness.ReadLogs(t, c.Dirs[crampedNode])
	c.makeRoom()
	c.Start(crampedNode)
	c.Finish()
}

func TestDiskFillsWhileTheNodePrunes(t *testing.T) {
	c := startCramped(t, 1)
	growUntilPruned(c.Processes)
	c.Commit("it has all that is acknowledged", crampedNode)
	c.fillUntilItStops()
	c.goOn()
}
