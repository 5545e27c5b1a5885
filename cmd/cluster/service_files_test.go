//go:build unix

package main

import (
	"crypto/ed25519"
	"crypto/rand"
	"crypto/x509"
	"encoding/pem"
	"fmt"
	"net"
	"os"
	"path/filepath"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/dbft/dbft/internal/service/clusterfile"
	"github.com/dbft/dbft/internal/test/harness"
)

func (s *service) initAlone() { s.run("init", s.dir, "-n", "1", "--base-port", strconv.Itoa(s.port)) }

func (s *service) writeCertificate(certFile, keyFile string) {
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
	for _, setting := range []string{"token_file =", "tls_cert =", "tls_key ="} {
		s.edit(in(clusterfile.SettingsName), "# "+setting, setting)
	}
	url := strings.Replace(s.url(0), "http", "https", 1)
	s.start("node", s.nodeDir(0)).AwaitOutput(url)

	s.fails(exitFailed, "--ca", "status", "--node", url)
	s.fails(exitFailed, "--token-file", "log", "--node", url, "--ca", in("cert.pem"))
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
