package main

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"flag"
	"fmt"
	"io"
	"math/rand/v2"
	"net/http"
	"os"
	"os/exec"
	"strings"
	"testing"
	"time"

	"golang.org/x/sync/errgroup"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/client"
	"github.com/dbft/dbft/internal/service/clusterfile"
	"github.com/dbft/dbft/internal/service/httpapi/remote"
	"github.com/dbft/dbft/internal/test/harness"
	"github.com/dbft/dbft/service"
)

var roundsFlag = flag.Int("rounds", 3, "rounds of kill -9; every third wipes a member's folder")

const (
	members = 4
	// nodeVariable makes the test binary the node program.
	nodeVariable = "DOCUMENTS_NODE"
	stalled      = "stalled in Restore"
)

func TestMain(m *testing.M) {
	if os.Getenv(nodeVariable) == "" {
		harness.Main(m)
		return
	}
	stallAt := flag.Int64("stall-at", 0, "hang once Restore has read so many bytes")
	program := newService()
	setup := program.Setup
	program.Setup = func(cfg *dbft.Config, dir string) error {
		err := setup(cfg, dir)
		if *stallAt > 0 {
			cfg.App = stalling{cfg.App.(*store), *stallAt}
		}
		return err
	}
	service.Main(program)
}

// stalling lets a kill surely fall into a Restore.
type stalling struct {
	*store
	at int64
}

func (s stalling) Restore(height uint64, state io.Reader) error {
	return s.store.Restore(height, io.MultiReader(io.LimitReader(state, s.at), readerFunc(func([]byte) (int, error) {
		fmt.Println(stalled)
		time.Sleep(harness.Patience)
		return 0, harness.ErrPlanted
	})))
}

func TestEveryAcknowledgedWriteSurvivesKillsExactlyOnce(t *testing.T) {
	c := startCluster(t)
	c.fill()

	ctx, cancel := context.WithCancel(t.Context())
	working, stop := context.WithCancel(ctx)
	var load errgroup.Group
	defer func() { cancel(); _ = load.Wait() }() // for a test that has failed already
	writers := make([]*writer, members)
	for i := range writers {
		writers[i] = &writer{name: fmt.Sprint("writer", i), client: c.client(i)}
		load.Go(func() error {
			for working.Err() == nil {
				if err := writers[i].write(ctx, c); err != nil {
					t.Error(err)
					return err
				}
			}
			return nil
		})
	}
	for round := range *roundsFlag {
		switch victim := c.random.IntN(members); round % 3 {
		case 0: // first, since until then a member may serve pruned blocks from its cache
			c.crash(harness.Range(0, members)...)
		case 1:
			c.wipe(victim)
		case 2:
			c.crash(victim)
		}
		c.awaitReady()
	}
	stop()
	defer time.AfterFunc(harness.Patience, cancel).Stop()
	harness.Must(t, load.Wait())

	var agreed []byte
	for i, s := range c.finish(writers[0].name) {
		for _, w := range writers {
			harness.Must(t, w.verify(s))
		}
		state, recomputed := dump(t, s.Snapshot()), newStore(t)
		harness.Must(t, recomputed.Restore(s.Applied(), bytes.NewReader(state)))
		if s.mark != recomputed.mark || i > 0 && !bytes.Equal(state, agreed) {
			t.Errorf("member %d has another state than the one before, or than its hash says", i)
		}
		agreed = state
	}
}

// writer puts, in each step, a new document and a new version of one that counts the steps.
// The client repeats each with its key until it has a receipt.
type writer struct {
	name   string
	client *client.Client
	steps  uint64
}

var page = strings.Repeat("text ", 400)

func (w *writer) write(ctx context.Context, c *cluster) error {
	w.steps++
	_, results, err := w.client.ExecuteAll(ctx,
		dbft.Tx{Data: fmt.Appendf(nil, "put %s/%d %s", w.name, w.steps, page)},
		dbft.Tx{Data: fmt.Appendf(nil, "put %s %d", w.name, w.steps)})
	if err != nil {
		return err
	}
	if r := results[1]; string(r.Data) != fmt.Sprint(w.steps) && !errors.Is(r.Err, dbft.ErrNoResult) {
		return fmt.Errorf("step %d of %s has the result %q, %w", w.steps, w.name, r.Data, r.Err)
	}
	// A member may be down or far behind, and then gives no answer. It must not give an old one.
	brief, cancel := context.WithTimeout(ctx, 200*time.Millisecond)
	defer cancel()
	reader := int(w.steps % members)
	if doc, err := c.get(brief, reader, w.name); err == nil && doc.Version != w.steps {
		return fmt.Errorf("after step %d of %s, member %d has version %d", w.steps, w.name, reader, doc.Version)
	}
	return nil
}

func (w *writer) verify(s *store) error {
	for step := range w.steps {
		if doc, _ := s.get(fmt.Sprintf("%s/%d", w.name, step+1)); doc.Version != 1 || doc.Text != page {
			return fmt.Errorf("step %d of %s is there %d times", step+1, w.name, doc.Version)
		}
	}
	if doc, _ := s.get(w.name); doc.Version != w.steps || doc.Text != fmt.Sprint(w.steps) {
		return fmt.Errorf("after %d steps, %s is %+v", w.steps, w.name, doc)
	}
	return nil
}

// cluster runs the folders of `cluster init`, each in a process.
type cluster struct {
	t         *testing.T
	random    *rand.Rand
	http      *http.Client
	folders   []*clusterfile.Node
	processes [members]*harness.Process
}

func startCluster(t *testing.T) *cluster {
	c := &cluster{t: t, random: rand.New(rand.NewPCG(harness.Seed(t), 0)), http: &http.Client{Transport: &http.Transport{}}}
	t.Cleanup(c.http.CloseIdleConnections)
	dir := t.TempDir()
	_, err := clusterfile.CreateCluster(dir, "documents", members, harness.FreePorts(t, members), "")
	harness.Must(t, err)
	_, c.folders, err = clusterfile.LoadAll(dir)
	harness.Must(t, err)
	for i := range members {
		c.start(i)
	}
	return c
}

func (c *cluster) start(i int, flags ...string) {
	cmd := exec.Command(os.Args[0], append(flags, "--child", "--retain", "64KiB", c.folders[i].Dir)...)
	cmd.Env = append(cmd.Environ(), nodeVariable+"=1")
	c.processes[i] = harness.StartProcess(c.t, cmd)
	c.processes[i].AwaitOutput(c.folders[i].URL())
}

// fill writes the bulk, again and again, until all members have pruned the first copy: a snapshot has it.
func (c *cluster) fill() {
	var txs []dbft.Tx
	for _, tx := range bulk() {
		txs = append(txs, dbft.Tx{Data: []byte(tx)})
	}
	submit := func(txs []dbft.Tx) uint64 {
		receipts, err := c.client(0).SubmitAll(harness.Patient(c.t), txs...)
		harness.Must(c.t, err)
		return receipts[len(txs)-1].Height
	}
	filled := submit(txs)
	for i := range members {
		c.awaitStatus(i, "has pruned", func(st remote.Status) bool {
			if st.FirstHeight <= filled {
				submit(txs[:len(txs)/8])
			}
			return st.FirstHeight > filled
		})
	}
}

// crash kills members at one random moment, and starts them again.
func (c *cluster) crash(victims ...int) {
	time.Sleep(time.Duration(c.random.Int64N(int64(400 * time.Millisecond))))
	var processes []*harness.Process
	for _, i := range victims {
		processes = append(processes, c.processes[i])
	}
	harness.Kill(processes...)
	for _, i := range victims {
		c.start(i)
	}
}

// wipe takes a member's chain and database, and kills it twice on its way back: within Restore, and at any moment.
func (c *cluster) wipe(victim int) {
	harness.Kill(c.processes[victim])
	for _, name := range []string{clusterfile.DataName, clusterfile.AppName} {
		harness.Must(c.t, os.RemoveAll(c.folders[victim].Path(name)))
	}
	c.start(victim, "--rejoin", "--stall-at", fmt.Sprint(1+c.random.IntN(3*batchSize)))
	c.processes[victim].AwaitOutput(stalled)
	harness.Kill(c.processes[victim])
	c.start(victim)
	c.crash(victim)
}

// awaitReady also waits for a new block to be applied, so that the next kill falls among writes.
func (c *cluster) awaitReady() {
	var height uint64
	for i := range members {
		c.awaitStatus(i, "is ready", func(st remote.Status) bool { height = max(height, st.Height); return st.Ready })
	}
	for i := range members {
		c.awaitStatus(i, "applies new blocks", func(st remote.Status) bool { return st.Applied > height })
	}
}

func (c *cluster) awaitStatus(i int, what string, met func(remote.Status) bool) {
	node, err := remote.New(c.folders[i].URL(), "", c.http)
	harness.Must(c.t, err)
	harness.Eventually(c.t, fmt.Sprint("member ", i, " ", what), func() bool {
		st, err := node.Status(c.t.Context())
		if err != nil || c.t.Failed() || st.DivergedAt > 0 || st.Faults > 0 {
			c.t.Fatalf("member %d: %v, %+v", i, err, st)
		}
		return met(st)
	})
}

// finish reads a document at every member, which brings it up to date. Then it kills them, and opens their databases.
func (c *cluster) finish(name string) (stores []*store) {
	for i := range members {
		_, err := c.get(harness.Patient(c.t), i, name)
		harness.Must(c.t, err)
	}
	harness.Kill(c.processes[:]...)
	for _, folder := range c.folders {
		stores = append(stores, open(c.t, folder.Path(clusterfile.AppName+"/documents.db")))
	}
	return stores
}

// client asks one member first.
func (c *cluster) client(first int) *client.Client {
	cfg := client.Config{HTTPClient: c.http}
	for i := range members {
		cfg.Nodes = append(cfg.Nodes, client.Node{URL: c.folders[(first+i)%members].URL()})
	}
	cl, err := client.New(cfg)
	harness.Must(c.t, err)
	return cl
}

// get gives version 0 for a document that the member says it lacks.
func (c *cluster) get(ctx context.Context, i int, name string) (doc document, _ error) {
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, c.folders[i].URL()+"/documents/"+name, nil)
	if err != nil {
		return doc, err
	}
	response, err := c.http.Do(request)
	if err != nil {
		return doc, err
	}
	defer response.Body.Close()
	switch response.StatusCode {
	case http.StatusOK:
		err = json.NewDecoder(response.Body).Decode(&doc)
	case http.StatusNotFound:
	default:
		err = errors.New(response.Status)
	}
	return doc, err
}
