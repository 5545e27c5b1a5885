package release

import (
	"archive/zip"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"math/rand/v2"
	"net"
	"os"
	"os/exec"
	"path/filepath"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/dbft/dbft/internal/service/clusterfile"
	"github.com/dbft/dbft/internal/service/httpapi/remote"
	"github.com/dbft/dbft/internal/test/harness"
)

var writeWith = flag.String("write-fixtures", "", "write the fixtures that are missing, with the code of this `COMMIT`")

const (
	// holderLead delays all packets but those to the holder, which so decides first.
	holderLead = 80 * time.Millisecond
	// laggardDelay makes the laggard's batches miss their blocks.
	laggardDelay = 500 * time.Millisecond

	loadInterval = 50 * time.Millisecond
	maxAttempts  = 100
)

// TestWriteFixtures kills clusters of the commit's nodes until each fixture's claims hold.
func TestWriteFixtures(t *testing.T) {
	if *writeWith == "" {
		t.Skip("needs -write-fixtures and the git history")
	}
	bin := t.TempDir()
	build := exec.Command("sh", "-ec", `
		git -C ../../.. archive "$1" | tar -xC "$2"
		mkdir "$2/agreements"
		clusterfile=$(cd "$2" && find internal -name clusterfile)
		sed "s|internal/service/clusterfile|$clusterfile|" fixture_agree_test.go >"$2/agreements/agree_test.go"
		cd "$2" && go build -o node ./cmd/cluster && go test -c -o agree ./agreements`, "sh", *writeWith, bin)
	if output, err := build.CombinedOutput(); err != nil {
		t.Fatalf("%v: %s", err, output)
	}
	for name := range claims {
		path := filepath.Join(fixturesDir, *writeWith, name+".zip")
		for attempt := 0; !clusterfile.Exists(path); attempt++ {
			if attempt == maxAttempts || t.Failed() {
				t.Fatalf("%s is not written", path)
			}
			t.Run(name, func(t *testing.T) {
				r := &recording{t: t, name: name, bin: bin, dir: t.TempDir(), port: harness.FreePorts(t, 2*members)}
				r.run()
				if unmet := readFixture(t, r.dir).unmet(claims[name]); unmet != "" {
					t.Skip("not so this time:", unmet)
				}
				r.save(path)
			})
		}
	}
}

// recording is one attempt at a fixture.
type recording struct {
	t              *testing.T
	name, bin, dir string
	port           int // the first of the members' addresses; those where they really listen follow

	nodes          [members]*harness.Process
	lagging        atomic.Bool
	clients        sync.WaitGroup
	holderReceipts atomic.Int64

	mu sync.Mutex
	answers
}

// run starts a cluster, kills it under load at a random step, and notes its answers in its folder.
func (r *recording) run() {
	must(r.t, exec.Command(filepath.Join(r.bin, "node"), "init", r.dir, "--base-port", fmt.Sprint(r.port)).Run())
	r.relay()
	for i := range members {
		r.start(i)
	}
	for i, node := range r.nodes {
		node.AwaitOutput("\n")
		harness.Eventually(r.t, "all nodes are linked", func() bool { return r.name == "agreements" || r.linked(i) })
	}
	last := 14 + rand.IntN(6)
	if r.name == "awaited" || r.name == "out-of-turn" {
		last += 6 + rand.IntN(15) // the laggard must first miss some blocks
	}
	for step := 1; step <= last; step++ {
		switch {
		case r.name == "awaited":
			r.lagging.Store(true)
		case r.name == "out-of-turn":
			r.lagging.Store(step >= last-18 && step < last-12)
		case r.name == "rejoin" && step == last-10, r.name == "rejoin-start" && step == last:
			harness.Kill(r.nodes[laggard])
			must(r.t, os.RemoveAll(filepath.Join(clusterfile.NodeDir(r.dir, laggard), clusterfile.DataName)))
			r.start(laggard, "--rejoin")
			r.nodes[laggard].AwaitOutput("\n")
		}
		for i := range members {
			r.load(i, step)
		}
		time.Sleep(loadInterval)
	}
	given := r.holderReceipts.Load()
	harness.Eventually(r.t, "the holder has just committed", func() bool { return r.name == "agreements" || r.holderReceipts.Load() > given })
	harness.Kill(r.nodes[:]...)
	r.clients.Wait()
	for _, node := range r.nodes {
		for _, line := range slices.Collect(strings.Lines(node.Stdout.String()))[1:] {
			r.Decisions = append(r.Decisions, decision{})
			must(r.t, json.Unmarshal([]byte(line), &r.Decisions[len(r.Decisions)-1]))
		}
	}
	content, err := json.Marshal(r.answers)
	must(r.t, errors.Join(err, os.WriteFile(filepath.Join(r.dir, answersFile), content, 0o644)))
}

func (r *recording) address(i int) *net.UDPAddr {
	return &net.UDPAddr{IP: net.IPv4(127, 0, 0, 1), Port: r.port + i}
}

// relay takes the members' addresses, and passes packets on late.
func (r *recording) relay() {
	var sockets [members]*net.UDPConn
	for i := range sockets {
		var err error
		sockets[i], err = net.ListenUDP("udp", r.address(i))
		must(r.t, err)
		r.t.Cleanup(func() { must(r.t, sockets[i].Close()) })
	}
	for to, socket := range sockets {
		go func() {
			for buffer := make([]byte, 1<<16); ; {
				size, source, err := socket.ReadFromUDP(buffer)
				if err != nil {
					return
				}
				from, packet, delay := source.Port-r.address(members).Port, slices.Clone(buffer[:size]), time.Duration(0)
				if from == laggard && r.lagging.Load() {
					delay = laggardDelay
				} else if to != holder {
					delay = holderLead
				}
				if from >= 0 && from < members {
					time.AfterFunc(delay, func() { _, _ = sockets[from].WriteToUDP(packet, r.address(members+to)) }) // UDP may lose it
				}
			}
		}()
	}
}

// start starts a node. Its first line is its URL, unless it runs agreements.
func (r *recording) start(i int, flags ...string) {
	program := "node"
	if r.name == "agreements" {
		program = "agree"
	}
	args := append([]string{program, clusterfile.NodeDir(r.dir, i), "--listen", r.address(members + i).String()}, flags...)
	r.nodes[i] = harness.StartProcess(r.t, exec.Command(filepath.Join(r.bin, program), args...))
}

func (r *recording) api(i int) *remote.Node {
	api, err := remote.New(strings.TrimSpace(r.nodes[i].Stdout.String()), "", nil)
	must(r.t, err)
	return api
}

func (r *recording) linked(i int) bool {
	status, err := r.api(i).Status(r.t.Context())
	must(r.t, err)
	return !slices.ContainsFunc(status.Peers, func(m remote.Peer) bool { return !m.Linked })
}

// load gives a node its work for one step.
func (r *recording) load(i, step int) {
	keyed := func(step int) remote.Tx {
		return remote.Tx{Data: fmt.Append(nil, "keyed ", step), Key: fmt.Sprint("key ", step)}
	}
	txs := []remote.Tx{{Data: fmt.Appendf(nil, "step %d at member %d", step, i)}}
	switch {
	case r.name == "agreements":
		_, err := fmt.Fprintln(r.nodes[i].Stdin, step)
		must(r.t, err)
		return
	case r.name == "keyed": // one that all members get at once, and a retry
		txs = []remote.Tx{keyed(step), txs[0], keyed(step / 2)}
	case step%10 == i: // too large to be carried in the journal
		txs[0].Data = append(txs[0].Data, strings.Repeat(".", 10_000)...)
	}
	api := r.api(i)
	r.clients.Go(func() {
		receipts, _ := api.Submit(r.t.Context(), txs, remote.Order{}) // a node that is not ready, or is killed, gives none
		if i == holder {
			r.holderReceipts.Add(1)
		}
		r.mu.Lock()
		defer r.mu.Unlock()
		for k, got := range receipts {
			r.Receipts = append(r.Receipts, receipt{i, string(txs[k].Data), txs[k].Key, got})
		}
	})
}

func (r *recording) save(path string) {
	must(r.t, os.MkdirAll(filepath.Dir(path), 0o755))
	file, err := os.Create(path)
	must(r.t, err)
	archive := zip.NewWriter(file)
	must(r.t, errors.Join(archive.AddFS(os.DirFS(r.dir)), archive.Close(), file.Close()))
}
