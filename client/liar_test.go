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
	"github.com/dbft/dbft/internal/service/httpapi/schema"
)

// alteredReceipt commits, and then lies about where.
func alteredReceipt(alter func(*schema.Receipt)) front {
	return func(w http.ResponseWriter, r *http.Request, api http.Handler) {
		if r.Method != http.MethodPost {
			api.ServeHTTP(w, r)
		} else if answer, ok := trueAnswer[schema.Receipts](r, api); ok {
			alter(&answer.Receipts[0])
			say(w, answer)
		}
	}
}

// inventor commits nothing, and backs its receipt with a block of its own making.
func inventor(w http.ResponseWriter, r *http.Request, _ http.Handler) {
	if r.Method == http.MethodPost {
		say(w, schema.Receipts{Receipts: []schema.Receipt{{Height: 1, BlockHash: dbft.Hash{1}}}})
	} else {
		say(w, schema.Block{Height: 1, Hash: dbft.Hash{1}, Txs: [][]byte{[]byte("pay")}})
	}
}

func TestALyingNodeFoolsOnlyAClientThatTrustsIt(t *testing.T) {
	for name, liar := range map[string]front{
		"invents a block": inventor,
		"wrong hash":      alteredReceipt(func(r *schema.Receipt) { r.BlockHash[0]++ }),
		"wrong index":     alteredReceipt(func(r *schema.Receipt) { r.Index++ }),
		"future height":   alteredReceipt(func(r *schema.Receipt) { r.Height += 1000 }),
		"height 0":        alteredReceipt(func(r *schema.Receipt) { r.Height = 0 }),
		"calls it invalid": func(w http.ResponseWriter, _ *http.Request, _ http.Handler) {
			w.WriteHeader(http.StatusUnprocessableEntity)
		},
	} {
		t.Run(name, func(t *testing.T) {
			r := newRig(t, liar)
			receipt, err := r.client(1).Submit(r.ctx, []byte("pay"))
			if log := r.log(); err != nil || !r.isTrue("pay", receipt) || !slices.Equal(log, []string{"pay"}) {
				t.Errorf("receipt %+v, %v, log %q", receipt, err, log)
			}

			r.nodes = r.nodes[:1]
			if receipt, err := r.client(0).Submit(r.ctx, []byte("pay")); err == nil && r.isTrue("pay", receipt) {
				t.Error("the liar told the truth, so this test shows nothing")
			}
		})
	}
}

func TestAnOldReceiptDoesNotPassForANewEqualTransaction(t *testing.T) {
	var (
		mu    sync.Mutex
		first schema.Receipts
	)
	r := newRig(t, func(w http.ResponseWriter, r *http.Request, api http.Handler) {
		if r.Method != http.MethodPost {
			api.ServeHTTP(w, r)
			return
		}
		mu.Lock()
		defer mu.Unlock()
		if first.Receipts == nil {
			first, _ = trueAnswer[schema.Receipts](r, api)
		}
		say(w, first)
	})
	c := r.client(1)
	for range 2 {
		_, err := c.Submit(r.ctx, []byte("pay"))
		must(t, err)
	}
	if log := r.log(); len(log) != 2 {
		t.Errorf("two receipts, and the log %q", log)
	}
}

func TestALiarThatCommitsOutOfOrderDoesNotStallTheClient(t *testing.T) {
	var r *rig
	r = newRig(t, func(_ http.ResponseWriter, request *http.Request, _ http.Handler) {
		var txs []schema.Tx
		if json.NewDecoder(request.Body).Decode(&txs) == nil {
			if pending, err := r.cluster.Nodes[0].Enqueue(r.ctx, dbft.Tx(txs[1])); err == nil {
				_, _ = pending.Wait(r.ctx)
			}
		}
		panic(http.ErrAbortHandler)
	})
	receipts, err := r.client(1).SubmitAll(r.ctx, dbft.Tx{Data: []byte("a")}, dbft.Tx{Data: []byte("b")})
	must(t, err)
	if log := r.log(); len(log) != 2 || !r.isTrue("a", receipts[0]) || !r.isTrue("b", receipts[1]) {
		t.Errorf("log %q, receipts %v", log, receipts)
	}
}

func TestOneReceiptDoesNotPassForTwoEqualTransactions(t *testing.T) {
	var r *rig
	r = newRig(t, func(w http.ResponseWriter, request *http.Request, _ http.Handler) {
		var txs []schema.Tx
		if json.NewDecoder(request.Body).Decode(&txs) != nil {
			return
		}
		if pending, err := r.cluster.Nodes[0].Enqueue(r.ctx, dbft.Tx(txs[0])); err == nil {
			if one, err := pending.Wait(r.ctx); err == nil {
				say(w, schema.Receipts{Receipts: []schema.Receipt{schema.Receipt(one[0]), schema.Receipt(one[0])}})
			}
		}
	})
	_, err := r.client(1).SubmitAll(r.ctx, dbft.Tx{Data: []byte("pay")}, dbft.Tx{Data: []byte("pay")})
	if log := r.log(); err != nil || len(log) != 2 {
		t.Errorf("log %q, %v", log, err)
	}
}

func TestConfirm(t *testing.T) {
	r := newRig(t, inventor)
	receipt, err := r.cluster.Nodes[1].Submit(r.ctx, []byte("true"))
	must(t, err)
	c := r.client(1)
	must(t, c.Confirm(r.ctx, []byte("true"), receipt))
	for _, forged := range []dbft.Receipt{receipt, {Height: 1, BlockHash: dbft.Hash{1}}, {Height: 1, Index: -1, BlockHash: receipt.BlockHash}, {}} {
		if err := c.Confirm(r.ctx, []byte("pay"), forged); !errors.Is(err, client.ErrFalseReceipt) {
			t.Errorf("%+v: %v", forged, err)
		}
	}
}

func TestForgedBlocksWithTrueHashesAreOutvoted(t *testing.T) {
	const blocks = 5
	var r *rig
	forged := make(chan struct{})
	spoken := sync.OnceFunc(func() { close(forged) })
	r = newRig(t, func(w http.ResponseWriter, request *http.Request, _ http.Handler) {
		from, _ := strconv.ParseUint(request.URL.Query().Get("from"), 10, 64)
		for block, err := range r.cluster.Nodes[0].Blocks(request.Context(), from) {
			if err != nil {
				return
			}
			forgery := schema.FromBlock(block)
			forgery.Txs = [][]byte{[]byte("forged")}
			say(w, forgery)
			say(w, forgery) // a second vote
			w.(http.Flusher).Flush()
			spoken()
		}
	})
	for range blocks {
		_, err := r.cluster.Nodes[1].Submit(r.ctx, []byte("true"))
		must(t, err)
	}
	// The correct nodes answer only after the liar has.
	c, err := client.New(client.Config{Nodes: r.nodes, Faulty: 1, HTTPClient: &http.Client{Transport: transport(func(request *http.Request) (*http.Response, error) {
		if "http://"+request.URL.Host != r.nodes[0].URL {
			<-forged
		}
		return r.servers[0].Client().Transport.RoundTrip(request)
	})}})
	must(t, err)
	for block, err := range c.Blocks(r.ctx, 1) {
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
