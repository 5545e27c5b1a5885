package release

import (
	"os/exec"
	"regexp"
	"testing"
)

const module = "github.com/dbft/dbft"

var (
	// toolModules are for the command and the benchmarks alone.
	toolModules = regexp.MustCompile(`spf13/cobra|gonum\.org/v1/plot|cloudflare/circl`)
	// serviceModules are for nodes that run a folder.
	serviceModules = regexp.MustCompile(`dbft/(internal/)?service|pelletier/go-toml`)
	// exampleModules are for one example alone.
	exampleModules = regexp.MustCompile(`etcd\.io/bbolt`)
	// socketsAndActors are for the replica's drivers.
	socketsAndActors = regexp.MustCompile(`(?m)quic-go|protoactor|^net$`)
)

// The linter sees direct imports; this test sees all that they bring along.
func TestWhatPackagesLink(t *testing.T) {
	for _, c := range []struct {
		pkg     string
		imports *regexp.Regexp
		linked  bool
	}{
		{"", toolModules, false},
		{"/client", toolModules, false},
		{"/metrics", toolModules, false},
		{"/service", toolModules, false},
		{"", serviceModules, false},
		{"/service", serviceModules, true},
		{"/cmd/cluster", toolModules, true},
		{"", exampleModules, false},
		{"/client", exampleModules, false},
		{"/metrics", exampleModules, false},
		{"/service", exampleModules, false},
		{"/examples/documents", exampleModules, true},
		{"/internal/node/replica", socketsAndActors, false},
		{"/actors", socketsAndActors, true},
	} {
		deps, err := exec.CommandContext(t.Context(), "go", "list", "-deps", module+c.pkg).CombinedOutput()
		if err != nil {
			t.Fatalf("%v: %s", err, deps)
		}
		if found := c.imports.FindAllString(string(deps), 3); (len(found) > 0) != c.linked {
			t.Errorf("of %v, %s links %q", c.imports, module+c.pkg, found)
		}
	}
}
