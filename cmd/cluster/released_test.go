//go:build unix

package main

import (
	"encoding/json"
	"flag"
	"fmt"
	"io"
	"maps"
	"net/http"
	"net/http/httptest"
	"os"
	"os/exec"
	"path/filepath"
	"regexp"
	"slices"
	"strings"
	"testing"

	"github.com/pelletier/go-toml/v2"
	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/lab/experiment"
	"github.com/dbft/dbft/internal/lab/testbed"
	"github.com/dbft/dbft/internal/service/clusterfile"
	"github.com/dbft/dbft/internal/service/httpapi"
	"github.com/dbft/dbft/internal/test/harness"
	"github.com/dbft/dbft/wire"
)

const releasedFile = "testdata/released.txt"

var addToReleased = flag.Bool("release", false, "add all that the product offers to "+releasedFile)

// TestNothingReleasedIsGone uses the product, and must meet each command, flag, route,
// JSON field, TOML key and metric that a release had. It may meet more.
func TestNothingReleasedIsGone(t *testing.T) {
	t.Parallel()
	met := map[string]bool{}
	visitCommands(newRootCommand(), surface{t, met}.command)
	t.Run("local runs", func(t *testing.T) { surface{t, met}.localRuns() })
	t.Run("service", func(t *testing.T) { surface{t, met}.service() })
	t.Run("troubled nodes", func(t *testing.T) { surface{t, met}.troubledNodes() })

	released, err := os.ReadFile(releasedFile)
	harness.Must(t, err)
	for line := range strings.Lines(string(released)) {
		if !met[line] {
			t.Errorf("released, but gone: %s", line)
		}
	}
	if *addToReleased && !t.Failed() {
		harness.Must(t, os.WriteFile(releasedFile, []byte(strings.Join(slices.Sorted(maps.Keys(met)), "")), 0o666))
	}
}

// surface collects what users can depend on, as lines of releasedFile.
type surface struct {
	t     *testing.T
	lines map[string]bool
}

func (s surface) add(words ...any) { s.lines[fmt.Sprintln(words...)] = true }

func (s surface) command(cmd *cobra.Command) {
	s.add("command", cmd.CommandPath())
	cmd.InitDefaultHelpFlag() // this also adds the inherited flags
	cmd.InitDefaultVersionFlag()
	cmd.Flags().VisitAll(func(f *pflag.Flag) {
		s.add("flag", cmd.CommandPath(), "--"+f.Name, f.Value.Type())
		if f.Shorthand != "" {
			s.add("flag", cmd.CommandPath(), "--"+f.Name, "-"+f.Shorthand)
		}
	})
}

func (s surface) localRuns() {
	s.run("agree", "--network memory a a a a")
	s.run("run", "--network memory")
	s.run("sim", "--schedule lockstep")
	s.run("version", "")
	s.run("bench messages", "--layer mac --duration 1ms")
	s.run("bench order", "--network memory --warmup 0 --duration 500ms --rate 500 --faulty 1 --latency one-dc --far 1ms")
	s.run("bench order", "--network memory --warmup 0 --duration 1ms -n 1 --inflight 10 --sweep --plot", filepath.Join(s.t.TempDir(), "sweep.svg"))

	// No run shows these: a correct protocol has no violation, and a test binary no commit.
	var failed, stamped strings.Builder
	harness.Must(s.t, printJSON(&failed, experiment.SimReport{Failures: []experiment.SimFailure{{}}}))
	harness.Must(s.t, printJSON(&stamped, versionInfo{Commit: "c"}))
	s.json("cluster sim", failed.String())
	s.json("cluster version", stamped.String())
}

// service uses a cluster of one node, in a process of its own.
func (s surface) service() {
	dir, port := filepath.Join(s.t.TempDir(), "demo"), fmt.Sprint(harness.FreePorts(s.t, 1))
	s.output("init", dir, "-n", "1", "--base-port", port)
	s.toml(filepath.Join(dir, "node0", "cluster.toml"))
	s.toml(filepath.Join(dir, "node0", "node.toml"))
	up := harness.StartProcess(s.t, exec.Command("cluster", "up", dir, "--pprof", "--json"))
	up.AwaitOutput("]\n")
	s.json("cluster up", up.Stdout.String())

	url := "http://127.0.0.1:" + port
	s.request(url, "POST /v1/tx", "tx")
	s.request(url, "POST /v1/txs", "tx")
	s.request(url, "POST /v1/txs", `[{"data":"dHg=","key":"k"}]`)
	// What a node refuses shows that it reads a field or a parameter, and does not ignore it.
	s.request(url, "POST /v1/txs", `[{"data":"dHg=","key":1}]`)
	for path := range strings.FieldsSeq(`/ /healthz /readyz /openapi.json /metrics /v1/status
		/v1/blocks /v1/blocks?from=1&follow=false /v1/blocks?from=x /v1/blocks?follow=x
		/v1/blocks/1 /v1/blocks/1?preview=1 /v1/blocks/1?preview=x /v1/blocks/1000
		/debug/pprof/ /debug/pprof/profile?seconds=1 /debug/pprof/trace?seconds=0.01`) {
		s.request(url, "GET "+path, "")
	}
	s.run("submit", "--node", url)
	s.run("log", "--node", url)
	s.run("status", "--node", url)
	s.run("verify", "", dir)
}

// troubledNodes asks for what a healthy node does not show: an open height, a peer's
// faults, and a node that gives no status.
func (s surface) troubledNodes() {
	stuck := harness.StartInMemory(s.t, 2, func(_ int, cfg *dbft.Config) {
		cfg.Network = harness.Interceptor{Network: cfg.Network, OnSend: func(_ int, m wire.Message) (drop bool) { return m.Kind.IsVote() }}
	})
	_, err := stuck.Nodes[0].Enqueue(s.t.Context(), dbft.Tx{Data: []byte("tx")})
	harness.Must(s.t, err)
	stuck.AwaitStatus(0, "a height is open", func(st dbft.Status) bool { return len(st.Open) > 0 })

	liedTo := harness.New(s.t, testbed.Config{N: 4, Network: testbed.Memory, Faulty: 1, Behavior: "equivocate"}, testbed.Hooks{}).Start(0, 1, 2, 3)
	liedTo.AwaitStatus(1, "the liar is blamed", func(st dbft.Status) bool {
		liedTo.Commit(1, "tx")
		return len(st.Members[0].Faults) > 0
	})

	for _, node := range []*dbft.Node{stuck.Nodes[0], liedTo.Nodes[1]} {
		server := httptest.NewServer(httpapi.New(node, httpapi.Config{}))
		s.t.Cleanup(server.Close)
		s.request(server.URL, "GET /v1/status", "")
		s.request(server.URL, "GET /metrics", "")
		s.run("status", "--node", server.URL)
		s.run("status", "--node", server.URL+","+server.URL+"/nowhere")
	}
}

// output runs a command that must succeed.
func (s surface) output(args ...string) string {
	var stdout strings.Builder
	if status, stderr := executeWith(s.t.Context(), strings.NewReader("tx\n"), &stdout, args...); status != 0 {
		s.t.Errorf("%v: exit status %d: %s", args, status, stderr)
	}
	return stdout.String()
}

func (s surface) run(command, flags string, args ...string) {
	s.json("cluster "+command, s.output(append(strings.Fields(command+" --json "+flags), args...)...))
}

func (s surface) request(url, route, body string) {
	method, path, _ := strings.Cut(route, " ")
	request, err := http.NewRequestWithContext(harness.Patient(s.t), method, url+path, strings.NewReader(body))
	harness.Must(s.t, err)
	if request.Close = true; json.Valid([]byte(body)) {
		request.Header.Set("Content-Type", "application/json")
	}
	response, err := http.DefaultClient.Do(request)
	harness.Must(s.t, err)
	defer response.Body.Close()
	answer, err := io.ReadAll(response.Body)
	harness.Must(s.t, err)

	mediaType, _, _ := strings.Cut(response.Header.Get("Content-Type"), ";")
	s.add("route", strings.TrimSpace(route+" "+body), response.StatusCode, mediaType)
	if route, _, _ = strings.Cut(route, "?"); path == "/metrics" {
		s.metrics(string(answer))
	} else if strings.HasPrefix(path, "/v1/") && strings.HasSuffix(mediaType, "json") {
		s.json(fmt.Sprint(route, " ", response.StatusCode), string(answer))
	}
}

var (
	metricType   = regexp.MustCompile(`(?m)^# TYPE (dbft_\w+|go_goroutines|process_cpu_seconds_total) (\w+)`)
	metricSample = regexp.MustCompile(`(?m)^(dbft_\w+)\{(.*)\} `)
	metricLabel  = regexp.MustCompile(`(\w+)="`)
	// A template shows each optional key in a comment.
	commentedKey = regexp.MustCompile(`(?m)^# (\w+ = )`)
)

// metrics takes the project's own, and one from each of Prometheus's collectors.
func (s surface) metrics(text string) {
	for _, metric := range metricType.FindAllStringSubmatch(text, -1) {
		s.add("metric", metric[1], metric[2])
	}
	for _, sample := range metricSample.FindAllStringSubmatch(text, -1) {
		for _, label := range metricLabel.FindAllStringSubmatch(sample[2], -1) {
			s.add("metric", sample[1], "label", label[1])
		}
	}
}

// toml takes the keys that init writes, if a node accepts them all. It refuses unknown ones.
func (s surface) toml(path string) {
	template, err := os.ReadFile(path)
	harness.Must(s.t, err)
	full := commentedKey.ReplaceAll(template, []byte("$1"))
	harness.Must(s.t, os.WriteFile(path, full, 0o600))
	_, err = clusterfile.LoadNode(filepath.Dir(path))
	harness.Must(s.t, err)
	harness.Must(s.t, os.WriteFile(path, template, 0o600))

	var keys map[string]any
	harness.Must(s.t, toml.Unmarshal(full, &keys))
	s.fields("toml "+filepath.Base(path), "", keys)
}

func (s surface) json(source, text string) {
	for values := json.NewDecoder(strings.NewReader(text)); values.More(); {
		var value any
		harness.Must(s.t, values.Decode(&value))
		s.fields("json "+source, "", value)
	}
}

// fields takes the path and the type of each leaf of a decoded document.
func (s surface) fields(source, path string, value any) {
	switch value := value.(type) {
	case map[string]any:
		for key, field := range value {
			if strings.HasSuffix(path, ".faults") {
				key = "KIND" // which kinds occur is chance
			}
			s.fields(source, path+"."+key, field)
		}
	case []any:
		for _, element := range value {
			s.fields(source, path+"[]", element)
		}
	case float64, int64:
		s.add(source, path, "number")
	case string, bool:
		s.add(source, path, fmt.Sprintf("%T", value))
	}
}
