//go:build unix

package main

import (
	"encoding/json"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"

	"github.com/dbft/dbft/internal/service/clusterfile"
	"github.com/dbft/dbft/internal/service/httpapi/remote"
	"github.com/dbft/dbft/internal/test/harness"
)

func (s *deployment) members(args ...string) (m remote.Membership) {
	s.Helper()
	harness.Must(s, json.Unmarshal([]byte(s.run(append([]string{"members", "--json"}, args...)...)), &m))
	return m
}

func (s *deployment) address(i int) string { return strings.TrimPrefix(s.url(i), "http://") }

// newcomer makes a folder beside the others, at the address of node i, and returns it and its entry's file.
func (s *deployment) newcomer(name string, i int) (dir, entry string) {
	dir = filepath.Join(s.dir, name)
	s.run("keygen", dir, "--address", s.address(i))
	return dir, filepath.Join(dir, clusterfile.EntryName)
}

func (s *deployment) invite(from, to string) {
	s.Helper()
	harness.Must(s, os.WriteFile(filepath.Join(to, clusterfile.ClusterName), []byte(s.run("invite", from)), 0o600))
}

func (s *deployment) startFolder(dir string, flags ...string) *harness.Process {
	p := s.start(append([]string{"node", dir}, flags...)...)
	p.AwaitOutput("://")
	return p
}

func (s *deployment) prints(want string, args ...string) {
	s.Helper()
	if got := s.run(args...); !strings.Contains(got, want) {
		s.Errorf("%v: no %q in:\n%s", args, want, got)
	}
}

func TestAClusterOfOneGrowsAndLosesItsFounder(t *testing.T) {
	s := newService(t)
	s.dir = filepath.Join(s.dir, strings.Repeat("long", 50)) // too long for a socket's path
	s.initAlone()
	first := s.nodeDir(0)
	second, entry := s.newcomer("second", 1)
	s.fails(exitFailed, "is not running", "approve", first, "--add", entry)
	s.writeCertificate(filepath.Join(first, "cert.pem"), filepath.Join(first, "key.pem"))
	founder := s.startFolder(first, "--token-file", filepath.Join(first, "token"), "--tls-cert", filepath.Join(first, "cert.pem"), "--tls-key", filepath.Join(first, "key.pem"))
	s.prints("version = 1", "invite", first)
	s.fails(exitUsage, "the only member cannot leave", "approve", first, "--remove", "0")
	s.prints("commits will pause", "approve", first, "--add", entry)
	s.prints("decided already", "approve", first, "--add", entry)
	s.invite(first, second) // without a quorum
	s.startFolder(second)

	third, entry := s.newcomer("third", 2)
	s.prints("1 of the 2 approvals", "approve", first, "--remove", "second")
	s.prints("replaces this member's earlier approval, to remove member 1", "approve", first, "--add", entry, "--remove", "node0")
	s.invite(first, third)
	s.fails(exitUsage, "its addition was not decided", "node", third)
	s.prints("is decided", "approve", second, "--add", entry, "--remove", s.address(0))
	if founder.Wait() != 0 || !strings.Contains(founder.Stderr.String(), "has been removed") {
		t.Errorf("the leaver: %s", &founder.Stderr)
	}
	s.invite(first, third) // by the stopped leaver
	s.startFolder(third)
	s.post(2, "tx", "")
	for _, dir := range []string{first, second, third} {
		s.prints("decided already", "approve", dir, "--add", entry, "--remove", "node0")
	}
	s.fails(exitFailed, "has been removed", "approve", first, "--remove", "second")
	s.fails(exitFailed, "has been removed", "node", first)
	s.fails(exitFailed, "has been removed", "status", first)
	harness.Must(t, os.Remove(filepath.Join(s.dataDir(0), clusterfile.RemovedName))) // as after a crash
	s.fails(exitFailed, "has been removed", "node", first)
	s.prints("decided already", "approve", first, "--remove", "node0")

	// The shell empties the file before the command runs.
	harness.Must(t, os.WriteFile(filepath.Join(second, clusterfile.ClusterName), nil, 0o600))
	s.invite(second, second)
	s.edit(filepath.Join(third, clusterfile.ClusterName), "pipeline = 8", "pipeline = 9")
	s.prints("pipeline = 8", "invite", third) // as its node runs
	s.prints(s.address(1), "keygen", second, "--show")
	if m := s.members("--node", s.url(2)); m.Epoch != 2 || m.N != 2 || m.Former[0].Name != "node0" || len(m.Made) != 2 {
		t.Errorf("%+v", m)
	}
}

func TestApproveWaitsForANodeThatIsStarting(t *testing.T) {
	s := newService(t)
	s.initAlone()
	for range 2 { // the second time, the folder has the address of a node that was killed
		approve := s.start("approve", s.nodeDir(0), "--withdraw")
		harness.Eventually(t, "approve misses the node", func() bool { return approve.Stderr.String() != "" })
		node := s.startFolder(s.nodeDir(0))
		if approve.Wait() != 0 {
			t.Fatal(&approve.Stderr)
		}
		harness.Kill(node)
	}
}

func TestApproveKeepsEnoughMembersLive(t *testing.T) {
	if testing.Short() {
		t.Skip("it waits for a member to link up")
	}
	s := newService(t)
	s.init()
	nodes := s.startNodes(0, 1, 2, 3)
	harness.Eventually(t, "node 3 is live", func() bool { return s.members(s.nodeDir(0)).Members[3].Live })
	harness.Kill(nodes[3]) // whose link outlasts it
	s.fails(exitFailed, "too few live members", "approve", s.nodeDir(0), "--remove", "1")
	if m := s.members(s.dir); len(m.Pending) > 0 {
		t.Errorf("it has approved: %+v", m.Pending)
	}
	s.prints("Approved", "approve", s.nodeDir(0), "--remove", "1", "--force")
	s.prints("pending: remove member 1", "members", s.nodeDir(0))
	s.prints("Withdrawn", "approve", s.nodeDir(0), "--withdraw")
	s.prints("no approval", "approve", s.nodeDir(0), "--withdraw")
}

func TestUpAcrossEpochs(t *testing.T) {
	s := newService(t)
	up := func(want ...int) *harness.Process {
		t.Helper()
		p := s.start("up", s.dir, "-n", "3", "--base-port", strconv.Itoa(s.port), "--json")
		p.AwaitOutput("]")
		var nodes []runningNode
		harness.Must(t, json.Unmarshal([]byte(p.Stdout.String()), &nodes))
		for i, number := range want {
			if len(nodes) != len(want) || nodes[i].Node != number {
				t.Fatalf("it runs %+v, and not %v", nodes, want)
			}
		}
		return p
	}
	running := up(0, 1, 2)
	later, entry := s.newcomer("later", 3)
	s.newcomer("node9", 3) // which nobody invites
	for i := range 3 {
		s.run("approve", s.nodeDir(i), "--add", entry, "--remove", "0")
	}
	s.invite(s.nodeDir(1), later)
	harness.Eventually(t, "up reports the removal", func() bool { return strings.Contains(running.Stderr.String(), "Node 0 has been removed") })
	running.Interrupt()

	// The later member moves. One founder gets its entry appended, and the other an invitation that is edited.
	s.edit(filepath.Join(later, clusterfile.ClusterName), s.address(3), s.address(0))
	moved, err := os.ReadFile(filepath.Join(later, clusterfile.ClusterName))
	harness.Must(t, err)
	harness.Must(t, os.WriteFile(filepath.Join(s.nodeDir(2), clusterfile.ClusterName), moved, 0o600))
	appendTo(t, filepath.Join(s.nodeDir(1), clusterfile.ClusterName), s.run("keygen", later, "--show"))
	running = up(1, 2, 3)
	s.post(0, "tx", "")
	for _, dir := range []string{s.nodeDir(1), s.nodeDir(2)} {
		if m := s.members(dir).Members[2]; m.Address != s.address(0) || !m.Live {
			t.Errorf("%s has %+v", dir, m)
		}
	}
	running.Interrupt()

	harness.Must(t, os.RemoveAll(s.nodeDir(0)))
	running = up(1, 2, 3)
	s.prints("\n3     "+s.url(0), "status", s.dir)
	running.Interrupt()
	s.run("verify", s.dir)

	file := filepath.Join(s.nodeDir(1), clusterfile.ClusterName)
	founders, err := clusterfile.LoadCluster(filepath.Join(s.dir, clusterfile.ClusterName))
	harness.Must(t, err)
	s.edit(file, founders.Members[0].Entry(), "")
	s.fails(exitUsage, "a founder's entry stays", "node", s.nodeDir(1))
}

func appendTo(t *testing.T, path, text string) {
	content, err := os.ReadFile(path)
	harness.Must(t, err)
	harness.Must(t, os.WriteFile(path, append(content, text...), 0o600))
}

func TestApproveRefusesWrongUsage(t *testing.T) {
	s := newService(t)
	s.init()
	for says, args := range map[string][]string{
		"name a change":        {},
		"or else pass":         {"--withdraw", "--remove", "1"},
		"must not be empty":    {"--remove", ""},
		"one member at most":   {"--remove", "1", "--remove", "2"},
		"a whole cluster file": {"--add", filepath.Join(s.dir, clusterfile.ClusterName)},
		"no such file":         {"--add", filepath.Join(s.dir, "none.toml")},
	} {
		var stdout strings.Builder
		if status, stderr := executeWith(t.Context(), nil, &stdout, append([]string{"approve", s.nodeDir(0)}, args...)...); status != exitUsage || !strings.Contains(stderr, says) {
			t.Errorf("%v: exit status %d: %s", args, status, stderr)
		}
	}
}
