package sim

import (
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"testing"
)

var (
	plant   = flag.Bool("plant", false, "run TestPlantedBugs, which builds the simulator once for each bug")
	planted = flag.String("planted", "", "the mutant that this binary was built with")
)

// apply returns the edited files, by their absolute paths.
func (m mutant) apply(t *testing.T) map[string]string {
	files := make(map[string]string)
	for _, e := range m.edits {
		path, err := filepath.Abs(filepath.Join("..", "..", "..", e.file))
		if err != nil {
			t.Fatal(err)
		}
		if files[path] == "" {
			source, err := os.ReadFile(path)
			if err != nil {
				t.Fatal(err)
			}
			files[path] = string(source)
		}
		if count := strings.Count(files[path], e.old); count != 1 {
			t.Errorf("%s: %s holds %q %d times, not once: bring bugs_test.go up to date", m.name, e.file, e.old, count)
		}
		files[path] = strings.Replace(files[path], e.old, e.new, 1)
	}
	return files
}

// overlay writes the file for the go command's -overlay flag.
func (m mutant) overlay(t *testing.T) string {
	dir := t.TempDir()
	write := func(name string, content []byte) string {
		path := filepath.Join(dir, name)
		if err := os.WriteFile(path, content, 0o600); err != nil {
			t.Fatal(err)
		}
		return path
	}
	replace := make(map[string]string)
	for path, source := range m.apply(t) {
		replace[path] = write(fmt.Sprintf("%d.go", len(replace)), []byte(source))
	}
	description, err := json.Marshal(struct{ Replace map[string]string }{replace})
	if err != nil {
		t.Fatal(err)
	}
	return write("overlay.json", description)
}

func TestPlantedBugsStillApply(t *testing.T) {
	for _, m := range mutants {
		m.apply(t)
	}
}

func TestPlantedBugs(t *testing.T) {
	if *planted != "" {
		hunt(t, mutants[slices.IndexFunc(mutants, func(m mutant) bool { return m.name == *planted })])
		return
	}
	if !*plant {
		t.Skip("takes minutes: run it with -plant")
	}
	for _, m := range mutants {
		t.Run(m.name, func(t *testing.T) {
			cmd := exec.CommandContext(t.Context(), "go", "test", "-overlay", m.overlay(t), "-vet=off", "-count=1",
				"-run", "^TestPlantedBugs$", "-planted", m.name)
			out, err := cmd.CombinedOutput()
			if err != nil {
				t.Fatalf("%v\n%s", err, out)
			}
			verdict, _, _ := strings.Cut(string(out), "\n")
			t.Log(verdict)
		})
	}
}

// hunt runs in a binary that was built with the mutant.
func hunt(t *testing.T, m mutant) {
	if m.harmless {
		fmt.Printf("no violation in %d seeds\n", sweep(t, m.options, 1, m.seeds).Runs)
		return
	}
	for seed := uint64(1); seed <= uint64(m.seeds); seed++ {
		v := Run(t.Context(), m.options.Scenario(seed), nil).Violation
		if v == nil {
			continue
		}
		if v.Property == NoFailure {
			t.Fatalf("the mutant breaks down, which takes no checker to see: %v", v)
		}
		fmt.Printf("caught by seed %d of %d: %v\n", seed, m.seeds, v)
		return
	}
	t.Fatalf("not caught in %d seeds", m.seeds)
}
