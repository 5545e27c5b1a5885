//go:build unix

package release

import (
	"context"
	"os"
	"os/exec"
	"path"
	"path/filepath"
	"slices"
	"strings"
	"syscall"
	"testing"
	"time"
)

func TestRelease(t *testing.T) {
	if os.Getenv("DBFT_RELEASE_TEST") == "" {
		t.Skip("takes minutes; set DBFT_RELEASE_TEST=1")
	}
	u := newUser(t)

	t.Run("go install", func(t *testing.T) {
		u.run(t, u.home, "go install "+module+"/cmd/cluster@"+u.commit)
		if version := u.run(t, u.home, "cluster version"); !strings.Contains(version, u.commit[:12]) && !strings.HasPrefix(version, "cluster v") {
			t.Errorf("the installed command says %q", version)
		}
		u.checkMainJob(t, "cluster")
	})

	t.Run("without cgo", func(t *testing.T) {
		u.run(t, u.clone, `CGO_ENABLED=0 go build -o "$GOBIN/cluster-static" ./cmd/cluster`)
		u.checkMainJob(t, "cluster-static")
	})

	t.Run("a new module embeds the library", func(t *testing.T) {
		dir := t.TempDir()
		u.run(t, dir, "cp '"+u.clone+"/examples/embed/main.go' . && go mod init example.com/embed && "+
			"go get "+module+"@"+u.commit+" && go build -o embed .")
		if output := u.run(t, dir, "./embed"); output == "" {
			t.Error("the example printed nothing")
		}
		if found := toolModules.FindAllString(u.run(t, dir, "go version -m embed"), -1); len(found) > 0 {
			t.Errorf("a program that imports only the library links %v", found)
		}
	})

	for _, target := range []string{"GOOS=darwin GOARCH=arm64", "GOOS=windows GOARCH=amd64", "GOOS=linux GOARCH=arm64"} {
		t.Run(target, func(t *testing.T) { u.run(t, u.clone, target+" go build ./...") })
	}

	t.Run("README commands", u.followREADME)
	t.Run("README snippet", u.checkSnippet)
	t.Run("links", u.checkLinks)
}

// checkMainJob orders the sample transfers with an installed command.
func (u *user) checkMainJob(t *testing.T, command string) {
	t.Helper()
	input := filepath.Join(u.clone, "examples", "transfers.txt")
	log := u.run(t, u.home, command+" run '"+input+"'")
	if !slices.Equal(slices.Sorted(strings.Lines(log)), slices.Sorted(strings.Lines(readFile(t, input)))) {
		t.Errorf("%s printed a log that is not the input:\n%s", command, log)
	}
}

func readFile(t *testing.T, path string) string {
	t.Helper()
	content, err := os.ReadFile(path)
	must(t, err)
	return string(content)
}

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
