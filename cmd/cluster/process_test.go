//go:build unix

package main

import (
	"encoding/json"
	"fmt"
	"io"
	"net"
	"os"
	"os/exec"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/dbft/dbft/internal/test/harness"
)

func TestACrashIsNoWrongUsageAndDumpsNoCore(t *testing.T) {
	t.Parallel()
	for bug, says := range map[string]string{"panic": "panic: a bug", "fatal": "fatal error: sync"} {
		cmd := exec.Command("sh", "-c", `ulimit -c "$(ulimit -H -c)"; exec crashing-cluster`)
		cmd.Dir, cmd.Env = t.TempDir(), append(os.Environ(), "BUG="+bug, "GOTRACEBACK=")
		output, _ := cmd.CombinedOutput()
		if status := cmd.ProcessState.Sys().(syscall.WaitStatus); status.Signal() != syscall.SIGABRT || status.CoreDump() || !strings.Contains(string(output), says) {
			t.Errorf("%s: %v, after %.500s", bug, cmd.ProcessState, output)
		}
	}
}

func TestUpNamesACrash(t *testing.T) {
	s := newService(t)
	up := s.start("up", s.dir, "-n", "1", "--base-port", strconv.Itoa(s.port), "--json")
	up.AwaitOutput("]")
	var nodes []runningNode
	harness.Must(s, json.Unmarshal([]byte(up.Stdout.String()), &nodes))
	harness.Must(s, syscall.Kill(nodes[0].PID, syscall.SIGQUIT)) // which Go treats as a fatal error
	up.AwaitFailure(exitFailed, "Node 0 has stopped (it crashed")
}

func TestClientsCannotUseUpTheNodesFiles(t *testing.T) {
	const files = 128
	s := newService(t)
	s.initAlone()
	// After a restart, this block is read from its file.
	earlier := s.startNodes(0)[0]
	s.post(0, "old", "")
	earlier.Interrupt()
	node := harness.StartProcess(s, exec.Command("sh", "-c", fmt.Sprintf(`ulimit -n %d; exec cluster node "$0" --log-level debug`, files), s.nodeDir(0)))
	node.AwaitOutput("http://")
	for i := range 2 * files {
		conn, err := net.Dial("tcp", fmt.Sprint("127.0.0.1:", s.port))
		harness.Must(s, err)
		defer conn.Close()
		if i%2 == 0 {
			_, _ = io.WriteString(conn, "POST /v1/tx HTTP/1.1\r\nHost: localhost\r\nContent-Length: 10\r\n\r\na") // it may have been cut already
		}
	}
	lines := strings.Repeat(strings.Repeat("x", 1<<20)+"\n", 4)
	s.feed(lines, "submit", "--node", s.url(0))
	if s.run("log", "--node", s.url(0)) != "old\n"+lines {
		t.Error("the log differs")
	}
	if node.Interrupt(); strings.Contains(node.Stderr.String(), syscall.EMFILE.Error()) {
		t.Error("the node ran out of files")
	}
}
