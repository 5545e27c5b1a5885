//go:build unix

package release

import (
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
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
