package main

import (
	"bufio"
	"bytes"
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"

	"github.com/dbft/dbft/internal/lab/faulty"
	"github.com/dbft/dbft/internal/lab/testbed"
	"github.com/dbft/dbft/internal/test/harness"
)

// goAPIFile returns the path and the content of a large, real text file.
func goAPIFile(t *testing.T) (path, content string) {
	t.Helper()
	root, err := exec.Command("go", "env", "GOROOT").Output()
	harness.Must(t, err)
	path = filepath.Join(strings.TrimSpace(string(root)), "api", "go1.1.txt")
	data, err := os.ReadFile(path)
	if errors.Is(err, os.ErrNotExist) {
		t.Skipf("this Go installation has no %s", path)
	} else if err != nil {
		t.Fatal(err)
	}
	return path, string(data)
}

// runWithLogs returns the log that `cluster run` prints, having checked that each
// correct node's own is the same and that stderr has only the summary.
func runWithLogs(t *testing.T, stdin string, n, faulty int, args ...string) string {
	t.Helper()
	dir := t.TempDir()
	var log strings.Builder
	args = append([]string{"run", "-n", fmt.Sprint(n), "--faulty", fmt.Sprint(faulty), "--logs", dir}, args...)
	status, stderr := executeWith(t.Context(), strings.NewReader(stdin), &log, args...)
	if status != 0 || strings.Count(stderr, "\n") != 3 {
		t.Fatalf("status %d, and on stderr:\n%s", status, stderr)
	}
	for node := range n {
		own, err := os.ReadFile(filepath.Join(dir, fmt.Sprintf("node%d.txt", node)))
		if (err == nil) != (node >= faulty) || err == nil && string(own) != log.String() {
			t.Errorf("node %d's log has %d bytes (%v), and the printed one %d", node, len(own), err, log.Len())
		}
	}
	return log.String()
}

func TestRunCommitsEachLineOfALargeFileOnce(t *testing.T) {
	t.Parallel()
	path, content := goAPIFile(t)
	want := sortedLines(content)
	sizes := []int{1, 4, 5, 7, 16}
	if testing.Short() {
		sizes = []int{1, 4}
	}
	for _, n := range sizes {
		for _, behavior := range []faulty.Behavior{faulty.Correct, faulty.Mute, faulty.Flip} {
			k, args := 0, []string{path}
			if behavior != faulty.Correct {
				if k, args = (n-1)/3, append(args, "--behavior", string(behavior)); k == 0 {
					continue
				}
			}
			t.Run(fmt.Sprintf("n=%d,%d%s", n, k, behavior), func(t *testing.T) {
				if got := sortedLines(runWithLogs(t, "", n, k, args...)); !slices.Equal(got, want) {
					t.Errorf("the log's %d lines are not the input's %d", len(got), len(want))
				}
			})
		}
	}
}

func TestRunViaOneNodeKeepsTheOrder(t *testing.T) {
	t.Parallel()
	path, content := goAPIFile(t)
	if runWithLogs(t, "", 4, 0, "--via", "1", path) != content {
		t.Error("the log is not the input")
	}
}

func TestRunOutlastsEveryBehavior(t *testing.T) {
	t.Parallel()
	input := strings.Repeat("again\nand again\n", 5000)
	for _, behavior := range testbed.Behaviors() {
		t.Run(behavior, func(t *testing.T) {
			if runWithLogs(t, input, 4, 1, "--behavior", behavior, "--via", "2") != input {
				t.Error("the log is not the input")
			}
		})
	}
}

// A node that is far behind the others would need blocks that they have dropped.
func TestRunWaitsForTheSlowestNode(t *testing.T) {
	t.Parallel()
	if testing.Short() {
		t.Skip("streams 64 MiB")
	}
	input := strings.Repeat(strings.Repeat("x", 4095)+"\n", 16<<10)
	var summary strings.Builder
	status, stderr := executeWith(t.Context(), strings.NewReader(input), &summary,
		"run", "--network", "memory", "--far", "150ms", "--via", "0", "--json")
	if status != 0 || !strings.Contains(summary.String(), `"transactions": 16384,`) {
		t.Errorf("status %d: %s%s", status, &summary, stderr)
	}
}

func TestRunTakesALineAtTheLimitAndRefusesALongerOne(t *testing.T) {
	fits := strings.Repeat("x", 1<<20) + "\n"
	var log bytes.Buffer
	status, stderr := executeWith(t.Context(), strings.NewReader(fits+"\ny"+fits+"never\n"), &log, "run")
	if status != exitUsage || log.String() != fits || !strings.Contains(stderr, "stdin:3: line is too long: the limit is 1048576 bytes") {
		t.Errorf("status %d, %d bytes of log, %s", status, log.Len(), stderr)
	}
}

func TestRunPrintsEachLineAsItComesAndStopsWhenInterrupted(t *testing.T) {
	stdin, typing := io.Pipe()
	defer typing.Close()
	screen, stdout := io.Pipe()
	ctx, interrupt := context.WithCancel(t.Context())
	defer interrupt()
	ended := make(chan string)
	go func() {
		status, stderr := executeWith(ctx, stdin, stdout, "run")
		stdout.Close()
		ended <- fmt.Sprint(status, " ", stderr)
	}()
	lines := bufio.NewScanner(screen)
	for _, line := range []string{"a", "b", "c"} {
		fmt.Fprintln(typing, line)
		if !lines.Scan() || lines.Text() != line {
			t.Fatalf("typed %q and saw %q", line, lines.Text())
		}
	}
	interrupt()
	if got := <-ended; got != "1 cluster run: interrupted\n" {
		t.Errorf("ended with %q", got)
	}
}

func TestRunFailsIfItCannotPrint(t *testing.T) {
	screen, stdout := io.Pipe()
	screen.Close()
	status, stderr := executeWith(t.Context(), strings.NewReader("a\n"), stdout, "run")
	if status != exitFailed || !strings.Contains(stderr, io.ErrClosedPipe.Error()) {
		t.Errorf("status %d, %s", status, stderr)
	}
}
