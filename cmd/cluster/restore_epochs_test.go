//go:build unix

package main

import (
	"os"
	"path/filepath"
	"testing"

	"github.com/dbft/dbft/internal/service/clusterfile"
	"github.com/dbft/dbft/internal/test/harness"
)

func TestVerifyLogAndRestoreAcrossEpochs(t *testing.T) {
	s := newService(t)
	s.initAlone()
	first := s.nodeDir(0)
	second, entry := s.newcomer("second", 1)
	founder := s.startFolder(first)
	s.post(0, "before", "")
	s.run("approve", first, "--add", entry)
	s.invite(first, second)
	later := s.startFolder(second)
	s.post(1, "after", "")
	s.awaitLog(0, "before\nafter\n")
	harness.Kill(founder, later)

	// Without its data, nothing tells the founders from an entry that was appended.
	harness.Must(t, os.RemoveAll(s.dataDir(0)))
	appended := s.run("keygen", second, "--show")
	appendTo(t, filepath.Join(first, clusterfile.ClusterName), appended)
	s.fails(exitFailed, "take them out", "restore", first, "--from", second)
	s.edit(filepath.Join(first, clusterfile.ClusterName), appended, "")
	for _, dir := range []string{first, second} {
		s.run("restore", dir, "--from", second)
		s.prints("epoch 1, 2 transactions", "verify", dir)
	}

	founder, later = s.startFolder(first), s.startFolder(second)
	for _, dir := range []string{first, second} {
		s.run("approve", dir, "--remove", "0")
	}
	founder.Wait()
	s.post(1, "alone", "")
	harness.Kill(later)
	s.prints(`"epoch":2,"data"`, "log", second, "--json")
	s.prints(`"epoch": 2`, "verify", s.dir, "--json")
	s.fails(exitFailed, "has been removed", "restore", first, "--from", second)
}
