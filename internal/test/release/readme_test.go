//go:build unix

package release

import (
	"fmt"
	"os"
	"path/filepath"
	"regexp"
	"strings"
	"testing"

	"github.com/dbft/dbft/internal/test/harness"
)

var (
	// An sh block holds commands alone; a console block has them after "$ ".
	shellBlock = regexp.MustCompile("(?ms)^```(sh|console)\n(.*?)^```")
	goBlock    = regexp.MustCompile("(?ms)^```go\n(.*?)^```")
	comment    = regexp.MustCompile(`\s+#.*`)
	// testCommand would run this test again.
	testCommand  = regexp.MustCompile(`^(\w+=\S+ )*(go test|\.ci/run)`)
	localAddress = regexp.MustCompile(`(?:127\.0\.0\.1|localhost):(\w+)`)
	relativeLink = regexp.MustCompile(`\]\(([^):#]+)(?:#[^)]*)?\)`)
)

// followREADME runs each block of commands. One that starts a cluster gets free
// ports in place of the default ones, which another program may hold.
func (u *user) followREADME(t *testing.T) {
	blocks := shellBlock.FindAllStringSubmatch(readFile(t, filepath.Join(u.clone, "README.md")), -1)
	if len(blocks) == 0 {
		t.Fatal("the README has no commands")
	}
	for _, block := range blocks {
		var script []string
		node0 := ""
		for _, command := range commandsOf(block[1], block[2]) {
			if address := localAddress.FindStringSubmatch(command); address != nil {
				if help := u.run(t, u.clone, "go run ./cmd/cluster up --help"); node0 == "" || !strings.Contains(help, "(default "+address[1]+")") {
					t.Fatalf("%q is not meant for node 0 of a cluster that its block has started", command)
				}
				command = strings.Replace(localAddress.ReplaceAllString(command, node0), "curl ", "curl --fail ", 1)
			} else if strings.Contains(command, "cluster up ") {
				port := harness.FreePorts(t, 4)
				node0 = fmt.Sprint("127.0.0.1:", port)
				command = fmt.Sprintf("%s --base-port %d >&2 &\n", strings.TrimRight(command, " &"), port) +
					"curl --silent --fail --retry 300 --retry-delay 1 --retry-all-errors " + node0 + "/readyz"
			}
			script = append(script, command)
		}
		u.run(t, u.clone, strings.Join(script, "\n"))
	}
}

func commandsOf(kind, block string) (commands []string) {
	for line := range strings.Lines(block) {
		command, prompted := strings.CutPrefix(strings.TrimSpace(comment.ReplaceAllString(line, "")), "$ ")
		if (prompted || kind == "sh") && !testCommand.MatchString(command) {
			commands = append(commands, command)
		}
	}
	return commands
}

func (u *user) checkSnippet(t *testing.T) {
	snippet := goBlock.FindStringSubmatch(readFile(t, filepath.Join(u.clone, "README.md")))
	if snippet == nil || !strings.Contains(snippet[1], "func main()") ||
		!strings.HasSuffix(readFile(t, filepath.Join(u.clone, "examples", "embed", "main.go")), snippet[1]) {
		t.Error("the README's first Go block is not examples/embed/main.go")
	}
}

func (u *user) checkLinks(t *testing.T) {
	for page := range strings.FieldsSeq(u.run(t, u.clone, "git ls-files '*.md'")) {
		path := filepath.Join(u.clone, page)
		for _, link := range relativeLink.FindAllStringSubmatch(readFile(t, path), -1) {
			if _, err := os.Stat(filepath.Join(filepath.Dir(path), link[1])); err != nil {
				t.Errorf("%s links to %s, which is not there", page, link[1])
			}
		}
	}
}
