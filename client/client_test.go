package client_test

import (
	"context"
	"errors"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"testing"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/client"
	"github.com/dbft/dbft/internal/service/httpapi/remote"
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
