//go:build unix

package main

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/json"
	"encoding/pem"
	"fmt"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"strconv"
	"strings"
	"syscall"
	"testing"
	"time"

	"github.com/dbft/dbft/internal/service/clusterfile"
	"github.com/dbft/dbft/internal/test/harness"
)

func TestUpServesAndContinuesItsChain(t *testing.T) {
	s := newService(t)
	up := s.start("up", s.dir, "--base-port", strconv.Itoa(s.port), "--json")
	up.AwaitOutput("]")
	var nodes []runningNode
	harness.Must(s, json.Unmarshal([]byte(up.Stdout.String()), &nodes))
	if len(nodes) != 4 || nodes[3].URL != s.url(3) {
		t.Fatalf("nodes %+v", nodes)
	}
	followers := []*harness.Process{s.start("log", s.nodeDir(1), "--follow"), s.start("log", "--node", s.url(2), "--follow")}

	// Any block may be empty, the first too: a proposal that comes late is left out.
	first, second := s.post(0, "hello", ""), s.post(0, "two\nlines", "")
	if first.Index != 0 || second.Height <= first.Height {
		t.Errorf("receipts %+v and %+v", first, second)
	}
	harness.Must(s, syscall.Kill(nodes[3].PID, syscall.SIGKILL))
	harness.Eventually(s, "up reports the death", func() bool { return strings.Contains(up.Stderr.String(), "Node 3 has stopped") })
	s.feed("a\r\n\r\nb\na", "submit", "--node", s.url(3)+","+s.url(1)+","+s.url(2), "--distrust", "1")

	const want = "hello\n\"two\\nlines\"\na\nb\na\n"
	for _, follower := range followers {
		follower.AwaitOutput(want)
		follower.Interrupt()
	}
	got := s.run("log", "--node", s.url(1), "--from", fmt.Sprint(first.Height+1), "--json")
	if !strings.HasPrefix(got, fmt.Sprintf(`{"height":%d,"index":0,`, second.Height)) || !strings.Contains(got, `"text":"two\nlines"`) {
		t.Errorf("log --json: %s", got)
	}
	up.Interrupt()
	if !clusterfile.PortsAreFree(s.port, 4) {
		t.Fatal("a node has outlived up")
	}

	up = s.start("up", s.dir)
	up.AwaitOutput(s.url(3))
	s.post(3, "again", "")
	s.awaitLog(0, want+"again\n")
	s.run("verify", s.dir)
	harness.Kill(up)
	harness.Eventually(s, "the nodes stop with their parent", func() bool { return clusterfile.PortsAreFree(s.port, 4) })
	harness.Eventually(s, "the nodes have closed their data", func() bool { return !anyLocked(s) })
}

// anyLocked reports whether a node still holds its data folder.
func anyLocked(s *deployment) bool {
	for i := range 4 {
		lock, err := os.Open(filepath.Join(s.dataDir(i), "lock"))
		harness.Must(s, err)
		err = syscall.Flock(int(lock.Fd()), syscall.LOCK_EX|syscall.LOCK_NB)
		harness.Must(s, lock.Close())
		if err != nil {
			return true
		}
	}
	return false
}

func TestAKeyedRetryCommitsOnceAtAnyNodeAndAfterARestart(t *testing.T) {
	s := newService(t)
	s.init()
	nodes := s.startNodes(0, 1, 2, 3)
	first := s.post(0, "pay", "key")
	if again := s.post(1, "pay", "key"); again != first {
		t.Errorf("at another node: %+v, want %+v", again, first)
	}
	harness.Kill(nodes...)
	s.startNodes(0, 1, 2, 3)
	for i := range nodes {
		if again := s.post(i, "pay", "key"); again != first {
			t.Errorf("at node %d after a restart: %+v, want %+v", i, again, first)
		}
	}
	s.post(2, "end", "")
	for i := range nodes {
		s.awaitLog(i, "pay\nend\n")
	}
}

func TestADifferentClusterFileIsNamedOnBothSides(t *testing.T) {
	s := newService(t)
	s.init()
	file := filepath.Join(s.nodeDir(1), clusterfile.ClusterName)
	s.edit(file, "pipeline = 8", "pipeline = 4")
	nodes := s.startNodes(0, 1, 2)
	for i, node := range nodes {
		harness.Eventually(s, fmt.Sprint("node ", i, " names the difference"), func() bool {
			status := s.run("status", s.nodeDir(i))
			return strings.Contains(status, "pipeline") && strings.Contains(status, "no quorum") && strings.Contains(node.Stderr.String(), "pipeline")
		})
	}
	harness.Eventually(s, "status says whom node 0 waits for", func() bool {
		return strings.Contains(s.run("status", s.dir), "node 0: no quorum: 3 of the 4 members are needed and 2 are in touch; waiting for members 1, 3")
	})
	nodes[1].Interrupt()
	for line := range strings.Lines(nodes[1].Stderr.String()) {
		if !json.Valid([]byte(line)) {
			t.Errorf("a line of the log is not JSON: %s", line)
		}
	}
	s.fails(exitFailed, "belong to different clusters", "verify", s.nodeDir(0), s.nodeDir(1))
	s.edit(file, "pipeline = 4", "pipeline = 8")
	s.fails(exitUsage, "pipeline is 8, not 4", "node", s.nodeDir(1))
}

func TestAVanishedDataFolderNeedsRejoin(t *testing.T) {
	s := newService(t)
	s.init()
	nodes := s.startNodes(0, 1, 2, 3)
	s.post(3, "before", "")
	harness.Kill(nodes[3])
	harness.Must(s, os.RemoveAll(s.dataDir(3)))
	for range 2 { // a refusal must leave nothing that the next start takes for data
		s.fails(exitFailed, "--rejoin", "node", s.nodeDir(3))
	}
	s.fails(exitFailed, "holds no data", "verify", s.dir)
	s.post(0, "meanwhile", "")

	rejoined := s.start("node", s.nodeDir(3), "--rejoin")
	rejoined.AwaitOutput("http://")
	s.post(3, "after", "")
	rejoined.Interrupt()

	// Now it is a member like any other, and the quorum needs it.
	harness.Kill(nodes[0])
	s.startNodes(3)
	s.post(1, "end", "")
	s.awaitLog(3, "before\nmeanwhile\nafter\nend\n")
	s.run("verify", s.dir)
}

func TestMembersSetUpAClusterWithoutSharingKeys(t *testing.T) {
	t.Parallel()
	for _, host := range []string{"localhost", "[::1]"} {
		t.Run(host, func(t *testing.T) {
			if socket, err := net.ListenPacket("udp", host+":0"); err != nil || socket.Close() != nil {
				t.Skipf("this machine has no %s: %v", host, err)
			}
			setUpApart(newService(t), host)
		})
	}
}

func setUpApart(s *deployment, host string) {
	var entries string
	for i := range 4 {
		entries += s.run("keygen", s.nodeDir(i), "--address", fmt.Sprint(host, ":", s.port+i))
	}
	s.fails(exitUsage, "put the cluster file there", "node", s.nodeDir(0))
	for i := range 4 {
		secret, err := os.ReadFile(filepath.Join(s.nodeDir(i), clusterfile.KeyName))
		if err != nil || strings.Contains(entries, strings.TrimSpace(string(secret))) {
			s.Fatalf("the key of member %d is missing or has left its folder: %v", i, err)
		}
		harness.Must(s, os.WriteFile(filepath.Join(s.nodeDir(i), clusterfile.ClusterName), []byte(entries), 0o600))
	}
	s.startNodes(0, 1, 2, 3)
	s.post(0, "hello", "")
	s.awaitLog(3, "hello\n")
}

func (s *deployment) initAlone() {
	s.run("init", s.dir, "-n", "1", "--base-port", strconv.Itoa(s.port))
}

func (s *deployment) writeCertificate(certFile, keyFile string) {
	public, private, err := ed25519.GenerateKey(nil)
	harness.Must(s, err)
	template := &x509.Certificate{NotAfter: time.Now().Add(time.Hour), DNSNames: []string{"node.example"}, IPAddresses: []net.IP{net.IPv4(127, 0, 0, 1)}}
	cert, err := x509.CreateCertificate(rand.Reader, template, template, public, private)
	harness.Must(s, err)
	key, err := x509.MarshalPKCS8PrivateKey(private)
	harness.Must(s, err)
	harness.Must(s, os.WriteFile(certFile, pem.EncodeToMemory(&pem.Block{Type: "CERTIFICATE", Bytes: cert}), 0o600))
	harness.Must(s, os.WriteFile(keyFile, pem.EncodeToMemory(&pem.Block{Type: "PRIVATE KEY", Bytes: key}), 0o600))
}

func TestANodeWithATokenAndTLS(t *testing.T) {
	s := newService(t)
	s.initAlone()
	in := func(name string) string { return filepath.Join(s.nodeDir(0), name) }
	s.fails(exitUsage, "needs a token", "node", s.nodeDir(0), "--http", "192.0.2.1:7400")
	s.fails(exitUsage, "both tls_cert and tls_key", "node", s.nodeDir(0), "--tls-cert", in("cert.pem"))

	s.writeCertificate(in("cert.pem"), in("key.pem"))
	for _, name := range []string{"cert.pem", "key.pem"} {
		s.edit(in(name), "-----BEGIN", "\ufeff-----BEGIN") // as Notepad saves it
	}
	for _, setting := range []string{"token_file =", "tls_cert =", "tls_key ="} {
		s.edit(in(clusterfile.SettingsName), "# "+setting, setting)
	}
	url := strings.Replace(s.url(0), "http", "https", 1)
	s.start("node", s.nodeDir(0)).AwaitOutput(url)

	s.fails(exitFailed, "--ca", "status", "--node", url)
	s.fails(exitFailed, "--token-file", "log", "--node", url, "--ca", in("cert.pem"))
	s.fails(exitFailed, "start the URL with https://", "status", "--node", s.url(0))
	token, err := os.ReadFile(in("token"))
	harness.Must(s, err)
	status := exec.Command("cluster", "status", "--node", url+"\r", "--ca", in("cert.pem"))
	status.Env = append(os.Environ(), "DBFT_TOKEN=\ufeff "+strings.TrimSpace(string(token))+"\r")
	harness.StartProcess(s, status).AwaitOutput("node 0 is")
	s.feed("secret", "submit", "--node", url, "--ca", in("cert.pem"), "--token-file", in("token"))
	if status := s.run("status", s.dir, "--json"); !strings.Contains(status, `"txs": 1,`) {
		t.Errorf("status: %s", status)
	}
}

func TestAStopDuringTheStartIsClean(t *testing.T) {
	s := newService(t)
	s.initAlone()
	p := s.start("node", s.nodeDir(0), "--child")
	harness.Must(s, p.Stdin.Close())
	if p.Wait() != 0 {
		t.Errorf("exit status %d", p.Wait())
	}
}

func TestUpStopsAllIfAPortIsTaken(t *testing.T) {
	s := newService(t)
	s.init()
	taken, err := net.Listen("tcp", fmt.Sprint("127.0.0.1:", s.port+3))
	harness.Must(s, err)
	defer taken.Close()
	s.fails(exitFailed, "address already in use; stop what uses that address", "up", s.dir)
	if !clusterfile.PortsAreFree(s.port, 3) {
		t.Error("a node has outlived up")
	}
}

func TestVerifyFindsForksAndDamage(t *testing.T) {
	s := newService(t)
	s.initAlone()
	commit := func(node int, lines ...string) {
		p := s.startNodes(node)[0]
		for _, line := range lines {
			s.post(0, line, "")
		}
		p.Interrupt()
	}
	commit(0, "common")
	// A copy of the only member can be led down another path.
	harness.Must(s, os.CopyFS(s.nodeDir(1), os.DirFS(s.nodeDir(0))))
	harness.Must(s, os.Chmod(filepath.Join(s.nodeDir(1), clusterfile.KeyName), 0o600))
	commit(0, strings.Repeat("left", 10_000), "more")
	s.run("verify", s.dir) // to be behind is no fork
	commit(1, "right")
	s.fails(exitFailed, "disagree from height 2 on", "verify", s.dir)

	blocks := filepath.Join(s.dataDir(0), "blocks-0000000000")
	s.edit(blocks, "leftleft", "leftlift")
	s.fails(exitFailed, blocks+" is damaged at offset", "verify", s.nodeDir(0))
}

func TestSubmitStopsAtALineThatIsTooLong(t *testing.T) {
	s := newService(t)
	s.initAlone()
	s.edit(filepath.Join(s.nodeDir(0), clusterfile.ClusterName), "1048576", "10")
	s.startNodes(0)
	input := filepath.Join(s.dir, "input.txt")
	harness.Must(s, os.WriteFile(input, []byte("short\n\nmuch too long\nnever\n"), 0o600))
	s.fails(exitUsage, "input.txt:3", "submit", "--node", s.url(0), input)
	s.awaitLog(0, "short\n")
}

func TestATransactionCannotForgeLinesOrSteerATerminal(t *testing.T) {
	for _, c := range []struct{ tx, piped, shown string }{
		{"Zürich\t1", "Zürich\t1", "Zürich\t1"},
		{"a\nb", `"a\nb"`, `"a\nb"`},
		{"\x1b[2J", "\x1b[2J", `"\x1b[2J"`},
		{"\x9b", "\x9b", `"\x9b"`},
	} {
		if piped, shown := string(asLine([]byte(c.tx), false)), string(asLine([]byte(c.tx), true)); piped != c.piped || shown != c.shown {
			t.Errorf("%q: piped as %q, shown as %q", c.tx, piped, shown)
		}
	}
}
