package client_test

import (
	"encoding/json"
	"errors"
	"net/http"
	"slices"
	"strconv"
	"sync"
	"testing"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/client"
	"github.com/dbft/dbft/internal/service/httpapi/remote"
)

// alteredReceipt commits, and then lies about where.
func alteredReceipt(alter func(*remote.Receipt)) front {
	return alteredOutcomes(func(o *remote.Outcome) { alter(&o.Receipt) })
}

// inventor commits nothing, and backs its receipt with a block of its own making.
func inventor(w http.ResponseWriter, r *http.Request, _ http.Handler) {
	if r.Method == http.MethodPost {
		say(w, remote.Receipts{Receipts: []remote.Outcome{{Receipt: remote.Receipt{Height: 1, BlockHash: dbft.Hash{1}}}}})
	} else {
		say(w, remote.Block{Height: 1, Hash: dbft.Hash{1}, Txs: [][]byte{[]byte("pay")}})
	}
}

func TestALyingNodeFoolsOnlyAClientThatTrustsIt(t *testing.T) {
	t.Parallel()
	for name, liar := range map[string]front{
		"invents a block":  inventor,
		"wrong hash":       alteredReceipt(func(r *remote.Receipt) { r.BlockHash[0]++ }),
		"wrong index":      alteredReceipt(func(r *remote.Receipt) { r.Index++ }),
		"future height":    alteredReceipt(func(r *remote.Receipt) { r.Height += 1000 }),
		"height 0":         alteredReceipt(func(r *remote.Receipt) { r.Height = 0 }),
		"calls it invalid": claiming(0, callsInvalid),
	} {
		t.Run(name, func(t *testing.T) {
			t.Parallel()
			s := serve(t, liar)
			receipt, err := s.client(1).Submit(s.ctx, []byte("pay"))
			if log := s.log(); err != nil || !s.isTrue("pay", receipt) || !slices.Equal(log, []string{"pay"}) {
				t.Errorf("receipt %+v, %v, log %q", receipt, err, log)
			}

			s.nodes = s.nodes[:1]
			if receipt, err := s.client(0).Submit(s.ctx, []byte("pay")); err == nil && s.isTrue("pay", receipt) {
				t.Error("the liar told the truth, so this test shows nothing")
			}
		})
	}
}

func TestAnOldReceiptDoesNotPassForANewEqualTransaction(t *testing.T) {
	var (
		mu    sync.Mutex
		first remote.Receipts
	)
	s := serve(t, func(w http.ResponseWriter, r *http.Request, api http.Handler) {
		if r.Method != http.MethodPost {
			api.ServeHTTP(w, r)
			return
		}
		mu.Lock()
		defer mu.Unlock()
		if first.Receipts == nil {
			first, _ = trueAnswer[remote.Receipts](r, api)
		}
		say(w, first)
	})
	c := s.client(1)
	for range 2 {
		_, err := c.Submit(s.ctx, []byte("pay"))
		must(t, err)
	}
	if log := s.log(); len(log) != 2 {
		t.Errorf("two receipts, and the log %q", log)
	}
}

func TestALiarThatCommitsOutOfOrderDoesNotStallTheClient(t *testing.T) {
	var s *service
	s = serve(t, func(_ http.ResponseWriter, request *http.Request, _ http.Handler) {
		var txs []remote.Tx
		if json.NewDecoder(request.Body).Decode(&txs) == nil {
			if pending, err := s.Nodes[0].Enqueue(s.ctx, dbft.Tx(txs[1])); err == nil {
				_, _ = pending.Wait(s.ctx)
			}
		}
		panic(http.ErrAbortHandler)
	})
	receipts, err := s.client(1).SubmitAll(s.ctx, dbft.Tx{Data: []byte("a")}, dbft.Tx{Data: []byte("b")})
	must(t, err)
	if log := s.log(); len(log) != 2 || !s.isTrue("a", receipts[0]) || !s.isTrue("b", receipts[1]) {
		t.Errorf("log %q, receipts %v", log, receipts)
	}
}

func TestOneReceiptDoesNotPassForTwoEqualTransactions(t *testing.T) {
	var s *service
	s = serve(t, func(w http.ResponseWriter, request *http.Request, _ http.Handler) {
		var txs []remote.Tx
		if json.NewDecoder(request.Body).Decode(&txs) != nil {
			return
		}
		if pending, err := s.Nodes[0].Enqueue(s.ctx, dbft.Tx(txs[0])); err == nil {
			if one, err := pending.Wait(s.ctx); err == nil {
				say(w, remote.Receipts{Receipts: []remote.Outcome{{Receipt: remote.Receipt(one[0])}, {Receipt: remote.Receipt(one[0])}}})
			}
		}
	})
	_, err := s.client(1).SubmitAll(s.ctx, dbft.Tx{Data: []byte("pay")}, dbft.Tx{Data: []byte("pay")})
	if log := s.log(); err != nil || len(log) != 2 {
		t.Errorf("log %q, %v", log, err)
	}
}

func TestConfirm(t *testing.T) {
	s := serve(t, inventor)
	receipt, c := s.Commit(1, "true"), s.client(1)
	must(t, c.Confirm(s.ctx, []byte("true"), receipt))
	for _, forged := range []dbft.Receipt{receipt, {Height: 1, BlockHash: dbft.Hash{1}}, {Height: 1, Index: -1, BlockHash: receipt.BlockHash}, {}} {
		if err := c.Confirm(s.ctx, []byte("pay"), forged); !errors.Is(err, client.ErrFalseReceipt) {
			t.Errorf("%+v: %v", forged, err)
		}
	}
}

func TestForgedBlocksWithTrueHashesAreOutvoted(t *testing.T) {
	const blocks = 5
	var s *service
	forged := make(chan struct{})
	spoken := sync.OnceFunc(func() { close(forged) })
	s = serve(t, func(w http.ResponseWriter, request *http.Request, api http.Handler) {
		if request.URL.Path == "/v1/status" {
			api.ServeHTTP(w, request)
			return
		}
		from, _ := strconv.ParseUint(request.URL.Query().Get("from"), 10, 64)
		for block, err := range s.Nodes[0].Blocks(request.Context(), from) {
			if err != nil {
				return
			}
			forgery := remote.FromBlock(block)
			forgery.Txs = [][]byte{[]byte("forged")}
			say(w, forgery)
			say(w, forgery) // a second vote
			w.(http.Flusher).Flush()
			spoken()
		}
	})
	for range blocks {
		s.Commit(1, "true")
	}
	// The correct nodes answer only after the liar has.
	c, err := client.New(client.Config{Nodes: s.nodes, Faulty: 1, HTTPClient: &http.Client{Transport: transport(func(request *http.Request) (*http.Response, error) {
		if "http://"+request.URL.Host != s.nodes[0].URL {
			<-forged
		}
		return s.servers[0].Client().Transport.RoundTrip(request)
	})}})
	must(t, err)
	for block, err := range c.Blocks(s.ctx, 1) {
		must(t, err)
		if len(block.Txs) > 0 && string(block.Txs[0]) != "true" {
			t.Fatalf("block %d holds %q", block.Height, block.Txs)
		} else if block.Height == blocks {
			break
		}
	}
}

type transport func(*http.Request) (*http.Response, error)

func (t transport) RoundTrip(r *http.Request) (*http.Response, error) { return t(r) }
