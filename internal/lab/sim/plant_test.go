package sim

import (
	"cmp"
	"encoding/json"
	"flag"
	"fmt"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"
)

var (
	plant   = flag.Bool("plant", false, "run TestPlantedBugs, which builds the simulator once for each bug")
	planted = flag.String("planted", "", "the mutant that this binary was built with")
)

// must stands in for the harness's, which would have each planted bug build the whole product.
func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

// productSources returns, by path, the product's files that are compiled into the simulator.
func productSources(t *testing.T) map[string]string {
	const format = `{{if and .Module .Module.Main}}{{range .GoFiles}}{{$.Dir}}/{{.}}{{"\n"}}{{end}}{{end}}`
	paths, err := exec.CommandContext(t.Context(), "go", "list", "-deps", "-f", format, "../../node/replica").Output()
	must(t, err)
	sources := make(map[string]string)
	for path := range strings.Lines(string(paths)) {
		path = filepath.Clean(strings.TrimSpace(path))
		source, err := os.ReadFile(path)
		must(t, err)
		sources[path] = string(source)
	}
	return sources
}

// proof is what each edited file prints at start-up, so that a build that has missed one shows.
const proof = "an edit is planted\n"

// apply returns the edited files.
func (m mutant) apply(sources map[string]string) (map[string]string, error) {
	edited := make(map[string]string)
	for _, e := range m.edits {
		count := 0
		for path, source := range sources {
			if found := strings.Count(source, e.old); found > 0 {
				count += found
				source = cmp.Or(edited[path], fmt.Sprintf("%s\nfunc init() { print(%q) }\n", source, proof))
				edited[path] = strings.Replace(source, e.old, e.new, 1)
			}
		}
		if count != 1 {
			return nil, fmt.Errorf("%s: the product holds %q %d times, not once: bring bugs_test.go up to date", m.name, e.old, count)
		}
	}
	return edited, nil
}

// overlay writes the file for the go command's -overlay flag.
func overlay(t *testing.T, edited map[string]string) string {
	dir := t.TempDir()
	write := func(name string, content []byte) string {
		path := filepath.Join(dir, name)
		must(t, os.WriteFile(path, content, 0o600))
		return path
	}
	replace := make(map[string]string)
	for path, source := range edited {
		replace[path] = write(fmt.Sprintf("%d.go", len(replace)), []byte(source))
	}
	description, err := json.Marshal(struct{ Replace map[string]string }{replace})
	must(t, err)
	return write("overlay.json", description)
}

func TestPlantedBugsStillApply(t *testing.T) {
	sources := productSources(t)
	for _, m := range mutants {
		if _, err := m.apply(sources); err != nil {
			t.Error(err)
		} else if m.test != "" {
			packageOf(t, m.test)
		}
	}
	for _, old := range []string{"text that is gone", "return nil"} {
		if _, err := (mutant{edits: []edit{{old: old}}}).apply(sources); err == nil {
			t.Errorf("an edit of %q applies", old)
		}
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
	sources := productSources(t)
	for _, m := range mutants {
		t.Run(m.name, func(t *testing.T) {
			t.Parallel()
			edited, err := m.apply(sources)
			must(t, err)
			args := []string{"test", "-overlay", overlay(t, edited), "-vet=off", "-ldflags=-s", "-count=1"}
			if m.test == "" {
				args = append(args, "-run", "^TestPlantedBugs$", "-planted", m.name)
			} else {
				args = append(args, "-run", m.test, "-v", "-failfast", packageOf(t, m.test))
			}
			out, err := exec.CommandContext(t.Context(), "go", args...).CombinedOutput()
			rest, isPlanted := strings.CutPrefix(string(out), strings.Repeat(proof, len(edited)))
			isCaught, verdict := err == nil, strings.SplitN(rest, "\n", 2)[0]
			if m.test != "" {
				isCaught, verdict = strings.Contains(rest, "--- FAIL") && !strings.Contains(rest, "panic:"), "caught by "+m.test
			}
			if !isPlanted || !isCaught {
				t.Fatalf("planted: %t; %v\n%s", isPlanted, err, out)
			}
			t.Log(verdict)
		})
	}
}

// packageOf returns the folder of the test that a pattern names.
func packageOf(t *testing.T, pattern string) string {
	name, _, _ := strings.Cut(pattern, "/")
	files, _ := filepath.Glob("../../*/*/*_test.go") // the pattern is well formed
	for _, file := range files {
		if source, _ := os.ReadFile(file); regexp.MustCompile(`func Test\w*` + name).Match(source) {
			return filepath.Dir(file)
		}
	}
	t.Fatalf("no test is named like %s", name)
	return ""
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
