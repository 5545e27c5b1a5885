//go:build unix

package main

import (
	"encoding/json"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/dbft/dbft/internal/service/clusterfile"
	"github.com/dbft/dbft/internal/test/harness"
)

// documentedSteps returns the commands in a section of docs/operations.md, for a service's folder.
func documentedSteps(s *deployment, heading string) (steps [][]string) {
	page, err := os.ReadFile("../../docs/operations.md")
	harness.Must(s, err)
	_, section, _ := strings.Cut(string(page), "\n### "+heading+"\n")
	section, _, _ = strings.Cut(section, "\n#")
	for _, command := range regexp.MustCompile(`\$ cluster (.*)`).FindAllStringSubmatch(section, -1) {
		args := strings.Fields(command[1])
		for i := range args {
			args[i] = strings.Replace(args[i], "./demo", s.dir, 1)
		}
		steps = append(steps, args)
	}
	return steps
}

func TestDocumentedStepsRestoreAClusterThatHasLostTwoDisks(t *testing.T) {
	s := newService(t)
	s.init()
	nodes := s.startNodes(0, 1, 2, 3)
	receipt := s.post(0, "before", "key")
	s.awaitLog(1, "before\n")
	s.fails(exitFailed, "stop all nodes first", "restore", s.nodeDir(2), "--from", s.nodeDir(0))
	harness.Kill(nodes[2:]...)
	for i := 2; i < 4; i++ {
		harness.Must(t, os.RemoveAll(s.dataDir(i)))
		nodes[i] = s.start("node", s.nodeDir(i), "--child", "--rejoin")
	}
	for _, p := range nodes {
		harness.Eventually(t, "the log names the way out", func() bool { return strings.Contains(p.Stderr.String(), "cluster restore") })
	}
	harness.Kill(nodes...)

	s.fails(exitUsage, "--from", "restore", s.nodeDir(2))
	s.fails(exitUsage, "holds a whole cluster", "restore", s.nodeDir(2), "--from", s.dir)
	older := t.TempDir()
	harness.Must(t, os.CopyFS(older, os.DirFS(s.dataDir(0))))
	harness.Must(t, os.WriteFile(filepath.Join(s.dataDir(1), clusterfile.RemovedName), nil, 0o600)) // by a chain that is lost
	for _, step := range documentedSteps(s, "Restoring") {
		s.run(step...)
	}
	nodes = s.startNodes(0, 1, 2, 3)
	if again := s.post(3, "before", "key"); again != receipt {
		t.Errorf("a retry gets %+v, and not %+v", again, receipt)
	}
	s.post(2, "after", "another key")
	s.awaitLog(0, "before\nafter\n")
	harness.Kill(nodes...)

	s.fails(exitFailed, "--set-aside", "restore", s.nodeDir(0), "--from", older)
	var result struct{ Aside string }
	harness.Must(t, json.Unmarshal([]byte(s.run("restore", s.nodeDir(0), "--from", older, "--set-aside", "--json")), &result))
	if kept, now := s.run("log", result.Aside), s.run("log", s.nodeDir(0)); kept != "before\nafter\n" || now != "before\n" {
		t.Errorf("%q is set aside, and the log is %q", kept, now)
	}
}
