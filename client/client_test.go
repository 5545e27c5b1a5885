package client_test

import (
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/client"
	"github.com/dbft/dbft/internal/service/httpapi"
	"github.com/dbft/dbft/internal/service/httpapi/remote"
	"github.com/dbft/dbft/internal/test/harness"
)

func TestFailoverCommitsOnce(t *testing.T) {
	t.Parallel()
	for name, first := range map[string]front{
		"commits and then dies": func(_ http.ResponseWriter, r *http.Request, api http.Handler) {
			trueAnswer[remote.Receipts](r, api)
			panic(http.ErrAbortHandler)
		},
		"hangs": func(_ http.ResponseWriter, r *http.Request, _ http.Handler) {
			_, _ = io.Copy(io.Discard, r.Body)
			<-r.Context().Done()
		},
		"is busy": func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
			w.WriteHeader(http.StatusTooManyRequests)
		},
		"has no answer": func(w http.ResponseWriter, _ *http.Request, _ http.Handler) { say(w, remote.Receipts{}) },
		"redirects": func(w http.ResponseWriter, r *http.Request, _ http.Handler) {
			if r.URL.Path == "/elsewhere" {
				t.Error("the client followed a redirect")
			}
			http.Redirect(w, r, "/elsewhere", http.StatusTemporaryRedirect)
		},
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := serve(t, first)
			receipts, err := s.client(0).SubmitAll(s.ctx, dbft.Tx{Data: []byte("a")}, dbft.Tx{Data: []byte("a")}, dbft.Tx{Data: []byte("b")})
			must(t, err)
			if log := s.log(); !slices.Equal(log, []string{"a", "a", "b"}) || !s.isTrue("b", receipts[2]) {
				t.Errorf("log %q, receipts %v", log, receipts)
			}
		})
	}
}

func TestSubmitAllSplitsWhatOneRequestCannotHold(t *testing.T) {
	s := serve(t, honest)
	var want []string
	var txs []dbft.Tx
	for i := range remote.MaxBulkTxs + 10 {
		tx := strconv.Itoa(i)
		if i > remote.MaxBulkTxs+5 {
			tx += strings.Repeat("x", 900<<10)
		}
		want, txs = append(want, tx), append(txs, dbft.Tx{Data: []byte(tx)})
	}
	c, err := client.New(client.Config{Nodes: s.nodes, Timeout: time.Minute})
	must(t, err)
	defer c.Close()
	receipts, err := c.SubmitAll(s.ctx, txs...)
	if err != nil || len(receipts) != len(txs) || !slices.Equal(s.log(), want) {
		t.Errorf("%d receipts, %v, or a wrong log", len(receipts), err)
	}
}

func TestRefusalsEndACall(t *testing.T) {
	s := serve(t, honest)
	c := s.client(1)
	for tx, want := range map[string]error{"invalid": dbft.ErrInvalid, strings.Repeat("x", 1<<20+1): dbft.ErrTooLarge} {
		if _, err := c.Submit(s.ctx, []byte(tx)); !errors.Is(err, want) {
			t.Errorf("got %v, want %v", err, want)
		}
	}
	if _, err := c.SubmitAll(s.ctx, dbft.Tx{Data: []byte("a"), Key: "\xff"}); !errors.Is(err, dbft.ErrInvalid) {
		t.Errorf("a key that JSON cannot carry: %v", err)
	}

	for i := range s.nodes {
		s.nodes[i].Token = "wrong"
	}
	_, submitErr := s.client(1).Submit(s.ctx, []byte("a"))
	_, blockErr := s.client(1).Block(s.ctx, 1)
	if !errors.Is(submitErr, client.ErrRefused) || !errors.Is(blockErr, client.ErrRefused) {
		t.Errorf("with a wrong token: %v; %v", submitErr, blockErr)
	}
}

func TestGivingUpSaysWhatTheNodesSaid(t *testing.T) {
	ctx, cancel := context.WithCancel(t.Context())
	defer cancel()
	tries := make(chan struct{}, 1)
	s := serve(t, func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
		select {
		case tries <- struct{}{}:
		default:
			cancel()
		}
		w.WriteHeader(http.StatusServiceUnavailable)
		say(w, remote.Error{Error: "no quorum\x1b[2J"})
	})
	s.nodes = s.nodes[:1]
	_, err := s.client(0).Submit(ctx, []byte("a"))
	if !errors.Is(err, context.Canceled) || !strings.Contains(err.Error(), "no quorum") || strings.Contains(err.Error(), "\x1b") {
		t.Errorf("%q", err)
	}
}

func TestBlocksGoOnWhenConnectionsBreak(t *testing.T) {
	s := serve(t, honest)
	const total = 8
	c, next, height := s.client(1), 0, uint64(0)
	s.Commit(1, "0")
	for block, err := range c.Blocks(s.ctx, 0) {
		must(t, err)
		if height++; block.Height != height {
			t.Fatalf("block %d came as number %d", block.Height, height)
		}
		for _, tx := range block.Txs {
			if string(tx) != strconv.Itoa(next) {
				t.Fatalf("got %s, want %d", tx, next)
			}
			if next++; next == total {
				return
			}
			for _, server := range s.servers {
				server.CloseClientConnections()
			}
			s.Commit(1, strconv.Itoa(next))
		}
	}
}

func TestBadConfigs(t *testing.T) {
	a, b := client.Node{URL: "127.0.0.1:1"}, client.Node{URL: "127.0.0.1:2"}
	for name, cfg := range map[string]client.Config{
		"no node":      {},
		"too few":      {Nodes: []client.Node{a, b}, Faulty: 1},
		"negative":     {Nodes: []client.Node{a}, Faulty: -1},
		"listed twice": {Nodes: []client.Node{a, b, {URL: "http://127.0.0.1:1/"}}, Faulty: 1},
		"no URL":       {Nodes: []client.Node{{URL: "ftp://127.0.0.1:1"}}},
	} {
		if _, err := client.New(cfg); !errors.Is(err, dbft.ErrConfig) {
			t.Errorf("%s: %v", name, err)
		}
	}
}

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

func serve(t *testing.T, first front, options ...harness.Option) *service {
	options = slices.Insert(options, 0, func(_ int, cfg *dbft.Config) {
		cfg.Valid = func(tx []byte) bool { return string(tx) != "invalid" }
	})
	s := &service{t: t, ctx: harness.Patient(t), Cluster: harness.StartInMemory(t, 4, options...)}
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
