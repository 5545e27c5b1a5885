package client_test

import (
	"bytes"
	"context"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"testing"
	"time"

	"go.uber.org/goleak"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/client"
	"github.com/dbft/dbft/internal/service/httpapi"
	"github.com/dbft/dbft/wire"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

// front stands between the client and a node's true API.
type front func(w http.ResponseWriter, r *http.Request, api http.Handler)

func honest(w http.ResponseWriter, r *http.Request, api http.Handler) { api.ServeHTTP(w, r) }

// rig is a cluster of four, in which node 0, the client's first choice, may misbehave.
type rig struct {
	t       *testing.T
	ctx     context.Context
	cluster *dbft.Local
	servers []*httptest.Server
	nodes   []client.Node
}

func newRig(t *testing.T, first front) *rig {
	ctx, cancel := context.WithTimeout(t.Context(), time.Minute)
	t.Cleanup(cancel)
	network := wire.NewMemory()
	cluster, err := dbft.StartLocal(ctx, 4, func(_ int, cfg *dbft.Config) {
		cfg.Network = network
		cfg.Valid = func(tx []byte) bool { return string(tx) != "invalid" }
	})
	must(t, err)
	t.Cleanup(func() { must(t, cluster.Close()) })
	r := &rig{t: t, ctx: ctx, cluster: cluster}
	for i, node := range cluster.Nodes {
		token := "token-of-node-" + string(rune('0'+i))
		api, serve := httpapi.New(node, httpapi.Config{Token: token}), honest
		if i == 0 {
			serve = first
		}
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { serve(w, r, api) }))
		t.Cleanup(server.Close)
		r.servers, r.nodes = append(r.servers, server), append(r.nodes, client.Node{URL: server.URL, Token: token})
	}
	return r
}

func (r *rig) client(faulty int) *client.Client {
	c, err := client.New(client.Config{Nodes: r.nodes, Faulty: faulty, Timeout: time.Second})
	must(r.t, err)
	r.t.Cleanup(c.Close)
	return c
}

// log returns the transactions up to a marker, which it commits through each node in turn:
// whatever a node took before is in the log by then.
func (r *rig) log() (txs []string) {
	var last dbft.Receipt
	for _, node := range r.cluster.Nodes {
		var err error
		last, err = node.Submit(r.ctx, []byte("marker"))
		must(r.t, err)
	}
	for height := range last.Height {
		block, err := r.cluster.Nodes[3].Block(height + 1)
		must(r.t, err)
		for _, tx := range block.Txs {
			if string(tx) != "marker" {
				txs = append(txs, string(tx))
			}
		}
	}
	return txs
}

// isTrue checks a receipt against a correct node's own block.
func (r *rig) isTrue(tx string, receipt dbft.Receipt) bool {
	block, err := r.cluster.Nodes[3].Block(receipt.Height)
	return err == nil && block.Hash == receipt.BlockHash && receipt.Index < len(block.Txs) && bytes.Equal(block.Txs[receipt.Index], []byte(tx))
}

// trueAnswer lets the node serve a request, and returns what it would have said.
func trueAnswer[T any](r *http.Request, api http.Handler) (answer T, ok bool) {
	recorder := httptest.NewRecorder()
	api.ServeHTTP(recorder, r)
	ok = recorder.Code == http.StatusOK && json.Unmarshal(recorder.Body.Bytes(), &answer) == nil
	return answer, ok
}

func say[T any](w http.ResponseWriter, answer T) { _ = json.NewEncoder(w).Encode(answer) }

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}
