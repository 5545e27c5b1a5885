package release

import (
	"os/exec"
	"regexp"
	"testing"
)

const module = "github.com/dbft/dbft"

// toolModules are for the command and the benchmarks alone.
var toolModules = regexp.MustCompile(`spf13/cobra|gonum\.org/v1/plot|cloudflare/circl`)

func TestTheLibraryLinksNoneOfTheCommandsModules(t *testing.T) {
	for pkg, want := range map[string]bool{"": false, "/client": false, "/metrics": false, "/cmd/cluster": true} {
		imports, err := exec.CommandContext(t.Context(), "go", "list", "-deps", module+pkg).CombinedOutput()
		if err != nil {
			t.Fatalf("%v: %s", err, imports)
		}
		if found := toolModules.FindAllString(string(imports), 3); (len(found) > 0) != want {
			t.Errorf("%s links %q", module+pkg, found)
		}
	}
}
