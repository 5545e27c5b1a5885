//go:build unix

package main

import (
	"encoding/json"
	"fmt"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/dbft/dbft/internal/node/store"
	"github.com/dbft/dbft/internal/service/daemon"
	"github.com/dbft/dbft/internal/test/harness"
)

// Members 0 and 1 prune, 2 keeps everything, and 3 stops early.
func TestVerifyLogAndRestoreOnFoldersThatKeepDifferentRanges(t *testing.T) {
	s := newService(t)
	s.run("init", s.dir, "--base-port", strconv.Itoa(s.port))
	start := func(i int, args ...string) *harness.Process {
		return s.start(append([]string{"node", s.nodeDir(i), "--child"}, args...)...)
	}
	nodes := []*harness.Process{start(0, "--retain", "1MiB"), start(1, "--retain", "1MiB"), start(2), start(3)}
	nodes[0].AwaitOutput("http://")
	receipt := s.post(0, "first", "key")
	s.awaitLog(3, "first\n")
	harness.Kill(nodes[3])
	folder, err := store.OpenReader(s.dataDir(0))
	harness.Must(t, err)
	for i := 0; folder.First() <= receipt.Height+20; i++ {
		s.post(0, strings.Repeat(".", 60<<10), fmt.Sprint(i))
		harness.Must(t, folder.Refresh())
	}
	s.run("verify", s.dir) // while they run
	harness.Kill(nodes[:3]...)

	var found []daemon.Verified
	harness.Must(t, json.Unmarshal([]byte(s.run("verify", s.dir, "--json")), &found))
	first := found[0].FirstHeight
	if first == 1 || len(found[0].Snapshots) == 0 || found[2].FirstHeight != 1 {
		t.Fatalf("%+v", found)
	}
	if said := s.run("verify", s.nodeDir(0), s.nodeDir(3)); !strings.Contains(said, fmt.Sprintf("whole from height %d on", first)) {
		t.Errorf("verify says %q", said)
	}
	if log := s.run("log", s.nodeDir(0)); uint64(strings.Count(log, "\n")) != found[0].Txs {
		t.Errorf("the log has %d lines, and not %d", strings.Count(log, "\n"), found[0].Txs)
	}
	s.fails(exitFailed, fmt.Sprintf("from height %d on", first), "log", s.nodeDir(0), "--from", "1")

	harness.Must(t, os.RemoveAll(s.dataDir(1)))
	for i := range 4 {
		s.run("restore", s.nodeDir(i), "--from", s.nodeDir(0), "--set-aside")
	}
	if kept := s.run("log", filepath.Join(s.dataDir(3), "aside-1")); kept != "first\n" {
		t.Errorf("%q is set aside", kept)
	}
	nodes = s.startNodes(0, 1, 2, 3)
	for i := range nodes {
		if again := s.post(i, "first", "key"); again != receipt {
			t.Errorf("a retry at node %d gets %+v, and not %+v", i, again, receipt)
		}
	}
	harness.Kill(nodes...)
	s.run("verify", s.dir)

	snapshots, _ := filepath.Glob(filepath.Join(s.dataDir(3), "snapshots", "*-log-*"))
	harness.Must(t, os.Truncate(snapshots[0], 100))
	s.fails(exitFailed, filepath.Base(snapshots[0]), "verify", s.dir)
}
