package main

import (
	"bytes"
	"context"
	"errors"
	"io"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strconv"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/rogpeppe/go-internal/testscript"
	"github.com/spf13/cobra"
)

func TestMain(m *testing.M) {
	testscript.Main(m, map[string]func(){"cluster": main, "crashing-cluster": crashingMain, "tally": tallyMain})
}

// crashingMain has a bug in some goroutine, which the environment picks.
func crashingMain() {
	go map[string]func(){
		"panic": func() { panic("a bug") },
		"fatal": new(sync.Mutex).Unlock,
	}[os.Getenv("BUG")]()
	time.Sleep(time.Minute)
}

// TestScripts runs the transcripts in testdata/script against the real command.
func TestScripts(t *testing.T) {
	t.Parallel()
	testscript.Run(t, testscript.Params{
		Dir: filepath.Join("testdata", "script"),
		Setup: func(env *testscript.Env) error {
			examples, err := filepath.Abs("../../examples")
			env.Setenv("EXAMPLES", examples)
			env.Setenv("CR", "\r")
			env.Setenv("GORACE", "atexit_sleep_ms=0")
			return err
		},
		Cmds: map[string]func(*testscript.TestScript, bool, []string){
			"exits":     scriptExits,
			"samelines": scriptSameLines,
			"write":     scriptWrite,
		},
	})
}

// scriptExits is "exits STATUS COMMAND...".
func scriptExits(ts *testscript.TestScript, _ bool, args []string) {
	status := 0
	err := ts.Exec(args[1], args[2:]...)
	if exit, ok := errors.AsType[*exec.ExitError](err); ok {
		status = exit.ExitCode()
	} else {
		ts.Check(err)
	}
	if strconv.Itoa(status) != args[0] {
		ts.Fatalf("exit status %d, want %s", status, args[0])
	}
}

// scriptSameLines is "samelines FILE FILE", which ignores the lines' order.
func scriptSameLines(ts *testscript.TestScript, negated bool, args []string) {
	if same := slices.Equal(sortedLines(ts.ReadFile(args[0])), sortedLines(ts.ReadFile(args[1]))); same == negated {
		ts.Fatalf("%s and %s have the same lines: %v", args[0], args[1], same)
	}
}

// scriptWrite is "write FILE TEXT", with Go's escapes in the text.
func scriptWrite(ts *testscript.TestScript, _ bool, args []string) {
	content, err := strconv.Unquote(`"` + args[1] + `"`)
	ts.Check(err)
	ts.Check(os.WriteFile(ts.MkAbs(args[0]), []byte(content), 0o600))
}

func sortedLines(text string) []string { return slices.Sorted(strings.Lines(text)) }

// executeWith runs a command line in this process.
func executeWith(ctx context.Context, stdin io.Reader, stdout io.Writer, args ...string) (status int, stderr string) {
	var messages bytes.Buffer
	root := newRootCommand()
	root.SetArgs(args)
	root.SetIn(stdin)
	root.SetOut(stdout)
	root.SetErr(&messages)
	status = execute(ctx, root)
	return status, messages.String()
}

func TestEveryCommandHasAnExampleAndRefusesUnknownFlags(t *testing.T) {
	visitCommands(newRootCommand(), func(cmd *cobra.Command) {
		path := strings.Fields(cmd.CommandPath())[1:]
		var help strings.Builder
		status, _ := executeWith(t.Context(), nil, &help, append(path, "--help")...)
		if _, example, _ := strings.Cut(help.String(), "Examples:"); status != 0 || !strings.Contains(example, cmd.CommandPath()) {
			t.Errorf("%s --help: status %d, and no example in:\n%s", cmd.CommandPath(), status, &help)
		}
		status, stderr := executeWith(t.Context(), nil, io.Discard, append(path, "--no-such-flag")...)
		if status != exitUsage || !strings.Contains(stderr, "--no-such-flag") {
			t.Errorf("%s with an unknown flag: status %d, %s", cmd.CommandPath(), status, stderr)
		}
	})
}
