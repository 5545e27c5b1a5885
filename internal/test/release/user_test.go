//go:build unix

package release

import (
	"context"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"strings"
	"syscall"
	"testing"
	"time"
)

// user is a shell with its own module cache, in which the module's public URL
// leads to a local copy of the repository.
type user struct {
	home, clone, commit string
	env                 []string
}

func newUser(t *testing.T) *user {
	home := t.TempDir()
	u := &user{home: home, clone: filepath.Join(home, "checkout"), env: os.Environ()}
	ask := func(command string) string { return strings.TrimSpace(u.run(t, ".", command)) }
	u.commit = ask("git rev-parse HEAD")
	origin := filepath.Join(home, "origin")
	ask("git clone --quiet --bare \"$(git rev-parse --show-toplevel)\" '" + origin + "'")

	bin := filepath.Join(home, "bin")
	u.env = append(u.env,
		"GOBIN="+bin, "PATH="+bin+":"+os.Getenv("PATH"),
		"GOMODCACHE="+filepath.Join(home, "modules"),
		"GOPROXY=file://"+ask("go env GOMODCACHE")+"/cache/download,"+ask("go env GOPROXY"),
		"GOPRIVATE="+path.Dir(module), "GONOPROXY="+path.Dir(module), "GOSUMDB=off", "GOWORK=off",
		// Trimmed paths let this test use what was compiled elsewhere.
		"GOFLAGS=-modcacherw -trimpath",
		"GIT_ALLOW_PROTOCOL=file", "GIT_CONFIG_COUNT=1",
		"GIT_CONFIG_KEY_0=url.file://"+origin+".insteadOf", "GIT_CONFIG_VALUE_0=https://"+module,
	)
	ask("git clone --quiet https://" + module + " '" + u.clone + "'")
	return u
}

// run returns what a script prints on stdout, and ends whatever it left running.
func (u *user) run(t *testing.T, dir, script string) string {
	t.Helper()
	ctx, cancel := context.WithTimeout(t.Context(), 20*time.Minute)
	defer cancel()
	// Files, unlike pipes, do not make Wait wait for what runs in the background.
	stdout, stderr := createFile(t, "stdout"), createFile(t, "stderr")
	cmd := exec.CommandContext(ctx, "sh", "-e", "-c", script)
	cmd.Dir, cmd.Env, cmd.Stdout, cmd.Stderr = dir, u.env, stdout, stderr
	cmd.SysProcAttr = &syscall.SysProcAttr{Setpgid: true}
	must(t, cmd.Start())
	defer endGroup(cmd.Process.Pid)
	if err := cmd.Wait(); err != nil {
		t.Fatalf("%s\n%v\n%s%s", script, err, readFile(t, stdout.Name()), readFile(t, stderr.Name()))
	}
	return readFile(t, stdout.Name())
}

func createFile(t *testing.T, name string) *os.File {
	file, err := os.Create(filepath.Join(t.TempDir(), name))
	must(t, err)
	t.Cleanup(func() { _ = file.Close() })
	return file
}

// endGroup stops a process group, and gives it ten seconds to be gone.
func endGroup(leader int) {
	_ = syscall.Kill(-leader, syscall.SIGTERM) // it fails if nothing is left
	for i := 0; i < 100 && syscall.Kill(-leader, 0) == nil; i++ {
		time.Sleep(100 * time.Millisecond)
	}
}
