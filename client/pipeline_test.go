package client_test

import (
	"bytes"
	"context"
	"encoding/json"
	"errors"
	"io"
	"net/http"
	"slices"
	"strconv"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/client"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/service/httpapi"
	"github.com/dbft/dbft/internal/service/httpapi/remote"
	"github.com/dbft/dbft/internal/test/harness"
)

// feed submits each word in a request of its own.
func feed(ctx context.Context, c *client.Client, words string) (receipts []dbft.Receipt, open int, err error) {
	txs := make(chan []dbft.Tx, len(words))
	for word := range strings.FieldsSeq(words) {
		txs <- []dbft.Tx{{Data: []byte(word)}}
	}
	close(txs)
	open, err = c.SubmitFeed(ctx, client.Feed{Txs: txs, Committed: func(more []dbft.Receipt) { receipts = append(receipts, more...) }})
	return receipts, open, err
}

// peek returns a request's transactions, and leaves its body to be read.
func peek(r *http.Request) (txs []remote.Tx) {
	body, _ := io.ReadAll(r.Body)
	r.Body = io.NopCloser(bytes.NewReader(body))
	_ = json.Unmarshal(body, &txs)
	return txs
}

func sayTaken(w http.ResponseWriter) {
	w.Header().Set(remote.PoolHeader, "pool")
	w.WriteHeader(http.StatusProcessing)
}

// beforeStatus runs a function before each status is written, which it may hold back.
type beforeStatus struct {
	http.ResponseWriter
	pass func(status int) bool
}

func (w beforeStatus) WriteHeader(status int) {
	if w.pass(status) {
		w.ResponseWriter.WriteHeader(status)
	}
}

func (s *service) checkFeed(faulty int, words string) {
	s.t.Helper()
	receipts, _, err := feed(s.ctx, s.patientClient(faulty), words)
	must(s.t, err)
	want := strings.Fields(words)
	if log := s.log(); !slices.Equal(log, want) || len(receipts) != len(want) {
		s.t.Fatalf("log %q, receipts %v", log, receipts)
	}
	for i, receipt := range receipts {
		if !s.isTrue(want[i], receipt) {
			s.t.Errorf("receipt %d is false", i)
		}
	}
}

func (s *service) patientClient(faulty int) *client.Client {
	c, err := client.New(client.Config{Nodes: s.nodes, Faulty: faulty, Timeout: harness.Patience})
	must(s.t, err)
	s.t.Cleanup(c.Close)
	return c
}

func TestOrderSurvivesAFailureAmongOpenRequests(t *testing.T) {
	t.Parallel()
	for _, broken := range []string{"none", "a", "c", "e"} {
		t.Run(broken, func(t *testing.T) {
			// No answer leaves before five requests are open. The node takes no sixth, and one answer is lost.
			allOpen := make(chan struct{})
			s := serve(t, func(w http.ResponseWriter, r *http.Request, api http.Handler) {
				txs := peek(r)
				if len(txs) == 0 {
					api.ServeHTTP(w, r)
					return
				}
				word := string(txs[0].Data)
				if word == "f" {
					close(allOpen)
					panic(http.ErrAbortHandler)
				}
				api.ServeHTTP(beforeStatus{w, func(status int) bool {
					if status != http.StatusProcessing {
						select {
						case <-allOpen:
						case <-r.Context().Done():
						}
						if word == broken {
							panic(http.ErrAbortHandler)
						}
					}
					return true
				}}, r)
			})
			s.checkFeed(0, "a b c d e f g g a h")
		})
	}
}

func TestARequestDoesNotOvertakeOneThatARestartLost(t *testing.T) {
	var requests atomic.Int32
	second := make(chan struct{})
	s := serve(t, func(w http.ResponseWriter, r *http.Request, api http.Handler) {
		switch peek(r); requests.Add(1) {
		case 1:
			sayTaken(w)
			<-second
			panic(http.ErrAbortHandler)
		case 2:
			defer close(second)
		}
		api.ServeHTTP(w, r)
	})
	s.nodes = s.nodes[:1]
	s.checkFeed(0, "a b c")
}

func TestOneURLMayLeadToSeveralNodes(t *testing.T) {
	var requests atomic.Int32
	var other http.Handler
	s := serve(t, func(w http.ResponseWriter, r *http.Request, api http.Handler) {
		[]http.Handler{api, other}[requests.Add(1)%2].ServeHTTP(w, r)
	})
	other, s.nodes = httpapi.New(s.Nodes[1], httpapi.Config{Token: s.nodes[0].Token}), s.nodes[:1]
	s.checkFeed(0, "a b c d e f")
}

func TestWithoutA102RequestsGoOneAtATime(t *testing.T) {
	var open atomic.Int32
	s := serve(t, func(w http.ResponseWriter, r *http.Request, api http.Handler) {
		if open.Add(1) > 1 {
			t.Error("two requests are open")
		}
		api.ServeHTTP(beforeStatus{w, func(status int) bool {
			if status != http.StatusProcessing {
				open.Add(-1)
			}
			return status != http.StatusProcessing
		}}, r)
	})
	s.checkFeed(0, "a b b c a d")
}

func TestWhatIsOpenIsBoundedAndCounted(t *testing.T) {
	t.Parallel()
	for _, c := range []struct{ size, perSend, want int }{{1, 1, 16}, {1, 50_000, 10_000}, {256 << 10, 100, 8}} {
		t.Run(strconv.Itoa(c.want), func(t *testing.T) {
			t.Parallel()
			var held atomic.Int64
			ctx, cancel := context.WithCancel(harness.Patient(t))
			defer cancel()
			s := serve(t, func(w http.ResponseWriter, r *http.Request, _ http.Handler) {
				if held.Add(int64(len(peek(r)))) == int64(c.want) {
					time.AfterFunc(100*time.Millisecond, cancel) // time to send too much
				}
				sayTaken(w)
				<-r.Context().Done()
			})
			txs := make(chan []dbft.Tx, 20)
			for range cap(txs) {
				txs <- slices.Repeat([]dbft.Tx{{Data: make([]byte, c.size)}}, c.perSend)
			}
			if open, err := s.patientClient(0).SubmitFeed(ctx, client.Feed{Txs: txs}); open != c.want || !errors.Is(err, context.Canceled) {
				t.Errorf("%d are open: %v", open, err)
			}
		})
	}
}

func TestNothingFollowsARequestThatIsRefused(t *testing.T) {
	s := serve(t, honest)
	receipts, open, err := feed(s.ctx, s.patientClient(0), "a b invalid c")
	if log := s.log(); len(receipts) != 2 || open != 0 || !errors.Is(err, dbft.ErrInvalid) || !slices.Equal(log, []string{"a", "b"}) {
		t.Errorf("%d receipts, %d open, %v, log %q", len(receipts), open, err, log)
	}
}

func TestOneReceiptDoesNotPassForEqualTransactionsOfTwoRequests(t *testing.T) {
	var first atomic.Pointer[remote.Receipts]
	answered := make(chan struct{})
	s := serve(t, func(w http.ResponseWriter, r *http.Request, api http.Handler) {
		if len(peek(r)) == 0 {
			api.ServeHTTP(w, r)
			return
		}
		isFirst := first.CompareAndSwap(nil, new(remote.Receipts))
		if sayTaken(w); isFirst {
			r.Header.Del(remote.NotifyHeader)
			*first.Load(), _ = trueAnswer[remote.Receipts](r, api)
			close(answered)
		}
		<-answered
		say(w, first.Load())
	})
	s.checkFeed(1, "pay pay")
}

func TestEqualTransactionsGetShortKeysOfTheirOwn(t *testing.T) {
	s := serve(t, func(w http.ResponseWriter, r *http.Request, api http.Handler) {
		if txs := peek(r); slices.ContainsFunc(txs, func(tx remote.Tx) bool { return len(tx.Key) < 14 || len(tx.Key) > 17 }) {
			t.Error("a key is too short or too long")
		}
		api.ServeHTTP(w, r)
	})
	txs := slices.Repeat([]dbft.Tx{{Data: []byte("1")}, {Data: []byte("11")}}, 2500)
	_, err := s.patientClient(0).SubmitAll(s.ctx, txs...)
	if log := s.log(); err != nil || !slices.Equal(log, slices.Repeat([]string{"1", "11"}, 2500)) {
		t.Errorf("%v, and %d in the log", err, len(log))
	}
}

func TestALateRefusalEndsACall(t *testing.T) {
	t.Parallel()
	for faulty := range 2 {
		s := serve(t, honest, func(i int, cfg *dbft.Config) {
			if i == 0 {
				cfg.Valid = nil
			}
		})
		s.Faulty = 1
		receipts, open, err := feed(s.ctx, s.patientClient(faulty), "invalid")
		if len(receipts) != 0 || open != 1-faulty || !errors.Is(err, dbft.ErrInvalid) || !strings.Contains(err.Error(), "the first 0 have committed") {
			t.Errorf("%d receipts, %d open, %v", len(receipts), open, err)
		}
		s.checkFeed(faulty, "a b")
	}
}

func TestABlockThatIsSlowToComeGetsMoreTime(t *testing.T) {
	const timeout = 20 * time.Millisecond
	s := serve(t, func(w http.ResponseWriter, r *http.Request, api http.Handler) {
		time.Sleep(3 * timeout)
		api.ServeHTTP(w, r)
	})
	c, err := client.New(client.Config{Nodes: s.nodes[:1], Timeout: timeout})
	must(t, err)
	defer c.Close()
	must(t, c.Confirm(s.ctx, []byte("a"), s.Commit(0, "a")))
}

func TestTheLargestBlockFitsTheDefaultBound(t *testing.T) {
	for _, c := range []struct{ n, maxTx int }{{256, dbft.DefaultMaxTxSize}, {16, 16 << 20}} {
		// A transaction of one byte takes two in a batch, and seven in JSON. No other grows as much.
		share := chain.ShareAmong(c.n) * 7 / 2
		lastBatch := chain.MaxPayload(c.maxTx)*4/3 + chain.MaxBatchTxs*len(`"==",`)
		if size := c.n*(share+lastBatch) + chain.MaxParts*len(`{"proposer":255,"txs":16384},`); size > remote.DefaultMaxBlockSize {
			t.Errorf("%+v: a block can take %d bytes", c, size)
		}
	}
}

// A node fails a request that has shared a batch with a stranger's invalid transaction, and
// would commit the next. A client that then turns to another node must not have sent that.
func TestOrderSurvivesARefusedBatch(t *testing.T) {
	s := serve(t, func(w http.ResponseWriter, r *http.Request, api http.Handler) {
		if txs := peek(r); len(txs) == 0 || string(txs[0].Data) != "a" {
			api.ServeHTTP(w, r)
			return
		}
		if r.Header.Get(remote.NotifyHeader) != "" {
			t.Error("the client is ready to send the next request")
		}
		sayTaken(w)
		w.WriteHeader(http.StatusUnprocessableEntity)
	})
	s.checkFeed(1, "a b")
}
