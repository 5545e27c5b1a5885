package client_test

import (
	"context"
	"errors"
	"io"
	"net/http"
	"net/http/httptest"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/client"
	"github.com/dbft/dbft/internal/service/httpapi/remote"
)

// claiming says that it is a member, and leaves the rest to another front.
func claiming(number int, rest front) front {
	return func(w http.ResponseWriter, r *http.Request, api http.Handler) {
		if r.URL.Path == "/v1/status" {
			say(w, remote.Status{Self: number})
		} else {
			rest(w, r, api)
		}
	}
}

// alias returns another URL of a node.
func (s *service) alias(node int) client.Node {
	server := httptest.NewServer(s.servers[node].Config.Handler)
	s.t.Cleanup(server.Close)
	return client.Node{URL: server.URL, Token: s.nodes[node].Token}
}

func callsInvalid(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
	w.WriteHeader(http.StatusUnprocessableEntity)
}

func TestALiarWithTwoURLsHasOneVote(t *testing.T) {
	t.Parallel()
	for name, liar := range map[string]front{
		"invents a block":       claiming(0, inventor),
		"calls it invalid":      claiming(0, callsInvalid),
		"takes another's place": claiming(1, inventor),
		"withholds its number":  callsInvalid,
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := serve(t, liar)
			s.nodes = []client.Node{s.nodes[0], s.alias(0), s.nodes[1], s.nodes[2]}
			receipt, err := s.client(1).Submit(s.ctx, []byte("pay"))
			if err != nil || !s.isTrue("pay", receipt) {
				t.Errorf("receipt %+v, %v", receipt, err)
			}
		})
	}
}

func TestOneMemberAloneConfirmsNothing(t *testing.T) {
	s := serve(t, honest)
	s.Commit(0, "tx")
	gone := httptest.NewServer(nil)
	gone.Close()

	s.nodes = []client.Node{s.nodes[0], s.alias(0), s.alias(0)}
	if _, err := s.client(1).Block(s.ctx, 1); !errors.Is(err, dbft.ErrConfig) {
		t.Errorf("with three URLs of one member: %v", err)
	}
	s.nodes[2].URL = gone.URL
	ctx, cancel := context.WithTimeout(s.ctx, 200*time.Millisecond)
	defer cancel()
	if _, err := s.client(1).Block(ctx, 1); !errors.Is(err, context.DeadlineExceeded) {
		t.Errorf("with two of them, and a node that is down: %v", err)
	}
}

func TestSpellingsOfAURLAreOneNodeToAClientThatCountsThem(t *testing.T) {
	for _, pair := range []string{"localhost:1 127.0.0.1:01", "a.example a.example.:80/", "https://a.example http://a.example:443", "[::1]:1/a [0::1]:1//a"} {
		var nodes []client.Node
		for url := range strings.FieldsSeq(pair + " other.example") {
			nodes = append(nodes, client.Node{URL: url})
		}
		if _, err := client.New(client.Config{Nodes: nodes, Faulty: 1}); !errors.Is(err, dbft.ErrConfig) {
			t.Errorf("%s: %v", pair, err)
		}
		_, err := client.New(client.Config{Nodes: nodes})
		must(t, err)
	}
}

func TestATrustingClientAsksForNoStatus(t *testing.T) {
	s := serve(t, func(w http.ResponseWriter, r *http.Request, api http.Handler) {
		if r.URL.Path == "/v1/status" {
			t.Error("it asked")
		}
		api.ServeHTTP(w, r)
	})
	s.nodes = s.nodes[:1]
	c := s.client(0)
	receipt, err := c.Submit(s.ctx, []byte("pay"))
	must(t, err)
	must(t, c.Confirm(s.ctx, []byte("pay"), receipt))
	if _, err := c.Submit(s.ctx, []byte("invalid")); !errors.Is(err, dbft.ErrInvalid) {
		t.Error(err)
	}
}

func TestRequestsShrinkToWhatAProxyTakes(t *testing.T) {
	const limit = 100_000
	s := serve(t, func(w http.ResponseWriter, r *http.Request, api http.Handler) {
		if r.ContentLength > limit {
			_, _ = io.Copy(io.Discard, r.Body)
			http.Error(w, "<html>", http.StatusRequestEntityTooLarge)
		} else {
			api.ServeHTTP(w, r)
		}
	})
	s.nodes = s.nodes[:1]
	var txs []dbft.Tx
	var want []string
	for i := range 700 {
		tx := strings.Repeat("x", 1000+i%3)
		txs, want = append(txs, dbft.Tx{Data: []byte(tx)}), append(want, tx)
	}
	receipts, err := s.client(0).SubmitAll(s.ctx, append(txs, dbft.Tx{Data: make([]byte, limit)})...)
	if !errors.Is(err, dbft.ErrTooLarge) || !strings.Contains(err.Error(), "client_max_body_size") || len(receipts) != len(txs) || !slices.Equal(s.log(), want) {
		t.Errorf("%d receipts, %v, or a wrong log", len(receipts), err)
	}
}
