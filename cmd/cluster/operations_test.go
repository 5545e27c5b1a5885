//go:build unix

package main

import (
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"strconv"
	"strings"
	"syscall"
	"testing"

	"github.com/dbft/dbft/internal/test/harness"
)

// step is a line that a reader types, with lines of what it prints.
type step struct {
	command string
	prints  []string
}

func stepsIn(t *testing.T, doc, heading string) (steps []step) {
	content, err := os.ReadFile(doc)
	harness.Must(t, err)
	_, section, _ := strings.Cut(string(content), "\n## "+heading+"\n")
	section, _, _ = strings.Cut(section, "\n## ")
	for _, block := range regexp.MustCompile("(?s)```console\n(.*?)\n```").FindAllStringSubmatch(section, -1) {
		for line := range strings.SplitSeq(block[1], "\n") {
			if command, ok := strings.CutPrefix(line, "$ "); ok {
				command, _, _ = strings.Cut(command, " # ")
				steps = append(steps, step{command: command})
			} else {
				steps[len(steps)-1].prints = append(steps[len(steps)-1].prints, line)
			}
		}
	}
	return steps
}

// reader types steps into a shell, and keeps its jobs.
type reader struct {
	*testing.T
	dir  string
	jobs []*harness.Process
	pids []int
}

var jobControl = regexp.MustCompile(`^(wait|kill|kill -9) %(\d+)$`)

func (r *reader) follow(s step) {
	if match := jobControl.FindStringSubmatch(s.command); match != nil {
		number, _ := strconv.Atoi(match[2])
		switch job := r.jobs[number-1]; match[1] {
		case "kill -9":
			harness.Kill(job)
		case "kill":
			harness.Must(r, syscall.Kill(r.pids[number-1], syscall.SIGTERM))
		default:
			if status := job.Wait(); status != 0 {
				r.Fatalf("%s: exit status %d: %s", s.command, status, &job.Stderr)
			}
		}
		return
	}
	command, isJob := strings.CutSuffix(s.command, " &")
	if isJob {
		command = "exec " + command
	}
	shell := exec.Command("sh", "-c", command)
	shell.Dir = r.dir
	p := harness.StartProcess(r, shell)
	if isJob {
		p.AwaitOutput("http://")
		r.jobs, r.pids = append(r.jobs, p), append(r.pids, shell.Process.Pid)
	} else if status := p.Wait(); status != 0 {
		r.Fatalf("%s: exit status %d: %s", command, status, &p.Stderr)
	}
	for _, line := range s.prints {
		if !strings.Contains(p.Stdout.String(), line+"\n") {
			r.Errorf("%s: no line %q in:\n%s", command, line, &p.Stdout)
		}
	}
}

// Only the ports differ from the text.
func TestTheCommandsInTheDocsWork(t *testing.T) {
	t.Parallel()
	base := harness.FreePorts(t, 6)
	freePort := func(port string) string { return strconv.Itoa(base + int(port[3]-'0')) }
	r := &reader{T: t, dir: t.TempDir()}
	for _, s := range stepsIn(t, "../../docs/operations.md", "Changing the members") {
		s.command = regexp.MustCompile(`\b740\d\b`).ReplaceAllStringFunc(s.command, freePort)
		r.follow(s)
	}
	s := &deployment{t, filepath.Join(r.dir, "demo"), base}
	if m := s.members(s.nodeDir(0)); m.Epoch != 4 || m.N != 4 || m.Members[3].Name != "node1" || m.Members[3].Number != 6 {
		t.Errorf("the members in the end: %+v", m)
	}
	s.feed("again\n", "submit", "--node", s.url(1)+","+s.url(4)+","+s.url(5), "--distrust", "1")
	harness.Eventually(t, "the successor has the log", func() bool { return s.run("log", filepath.Join(s.dir, "node1-new")) == "hello\nagain\n" })
}
