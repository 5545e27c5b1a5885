package client_test

import (
	"context"
	"encoding/json"
	"net/http"
	"net/http/httptest"
	"slices"
	"testing"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/client"
	"github.com/dbft/dbft/internal/service/httpapi"
	"github.com/dbft/dbft/internal/test/harness"
)

var must = harness.Must

func TestMain(m *testing.M) { harness.Main(m) }

// front stands between the client and a node's true API.
type front func(w http.ResponseWriter, r *http.Request, api http.Handler)

func honest(w http.ResponseWriter, r *http.Request, api http.Handler) { api.ServeHTTP(w, r) }

// service is a cluster of four with their HTTP servers. That of node 0, the client's
// first choice, may misbehave.
type service struct {
	*harness.Cluster
	t       *testing.T
	ctx     context.Context
	servers []*httptest.Server
	nodes   []client.Node
}

func serve(t *testing.T, first front) *service {
	s := &service{t: t, ctx: harness.Patient(t), Cluster: harness.StartInMemory(t, 4, func(_ int, cfg *dbft.Config) {
		cfg.Valid = func(tx []byte) bool { return string(tx) != "invalid" }
	})}
	for i, node := range s.Nodes {
		token := "token-of-node-" + string(rune('0'+i))
		api, handle := httpapi.New(node, httpapi.Config{Token: token}), honest
		if i == 0 {
			handle = first
		}
		server := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) { handle(w, r, api) }))
		t.Cleanup(server.Close)
		s.servers, s.nodes = append(s.servers, server), append(s.nodes, client.Node{URL: server.URL, Token: token})
	}
	return s
}

func (s *service) client(faulty int) *client.Client {
	c, err := client.New(client.Config{Nodes: s.nodes, Faulty: faulty, Timeout: time.Second})
	must(s.t, err)
	s.t.Cleanup(c.Close)
	return c
}

// log returns the transactions up to a marker, which it commits through each node in turn:
// whatever a node took before is in the log by then.
func (s *service) log() []string {
	for i := range s.Nodes {
		s.Commit(i, "marker")
	}
	return slices.DeleteFunc(s.Log(3, 1).Txs(), func(tx string) bool { return tx == "marker" })
}

// isTrue checks a receipt against a correct node's own log.
func (s *service) isTrue(tx string, receipt dbft.Receipt) bool { return s.Log(3, 1).Holds(tx, receipt) }

// trueAnswer lets the node serve a request, and returns what it would have said.
func trueAnswer[T any](r *http.Request, api http.Handler) (answer T, ok bool) {
	recorder := httptest.NewRecorder()
	api.ServeHTTP(recorder, r)
	ok = recorder.Code == http.StatusOK && json.Unmarshal(recorder.Body.Bytes(), &answer) == nil
	return answer, ok
}

func say[T any](w http.ResponseWriter, answer T) { _ = json.NewEncoder(w).Encode(answer) }
