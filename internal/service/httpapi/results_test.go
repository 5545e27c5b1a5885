package httpapi

import (
	"errors"
	"net/http"
	"net/http/httptest"
	"runtime"
	"strings"
	"testing"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/lab/testbed"
	"github.com/dbft/dbft/internal/service/httpapi/remote"
	"github.com/dbft/dbft/internal/test/harness"
)

func TestResultsReachTheSubmitter(t *testing.T) {
	s := startServer(t, serverOptions{node: func(cfg *dbft.Config) { harness.Tallies(0, cfg) }})
	bulk := decode[remote.Receipts](t, s.do("POST /v1/txs", "a\nunwelcome\nb")).Receipts
	if string(bulk[0].Result) != "1" || bulk[1].Refused != "number 2 is not welcome" || bulk[1].Height == 0 || string(bulk[2].Result) != "3" {
		t.Errorf("in bulk: %+v", bulk)
	}
	s.awaitMetric(`dbft_http_results_total{kind="refused"} 1`)
	first := s.do("POST /v1/tx", "c", "Idempotency-Key: k")
	if again := s.do("POST /v1/tx", "c", "Idempotency-Key: k"); string(decode[remote.Outcome](t, first).Result) != "4" || again.body != first.body {
		t.Errorf("first %s, and then %s", first.body, again.body)
	}
	if got := s.do("POST /v1/txs?result_bytes=0", "d\nunwelcome"); got.status != http.StatusOK || strings.Contains(got.body, "result") || strings.Contains(got.body, "refused") {
		t.Errorf("without results: %+v", got)
	}
	tight := decode[remote.Receipts](t, s.do("POST /v1/txs?result_bytes=8", "e\nunwelcome\nf")).Receipts
	if string(tight[0].Result) != "7" || tight[1].NoResult != remote.NoRoom || tight[1].Height == 0 || string(tight[2].Result) != "9" {
		t.Errorf("with little room: %+v", tight)
	}
	if got := s.do("POST /v1/tx?result_bytes=all", "g"); got.status != http.StatusBadRequest || s.log()[len(s.log())-1] != "f" {
		t.Errorf("a wrong parameter: %+v", got)
	}
}

// bloated gives results far larger than their transactions, but none for a block of one.
type bloated struct {
	harness.App
	results []dbft.Result
}

func (b *bloated) Results() []dbft.Result { return b.results }

func (b *bloated) Apply(block *dbft.Block) error {
	b.results = nil
	for i := 0; i < len(block.Txs) && len(block.Txs) > 1; i++ {
		b.results = append(b.results, dbft.Result{Data: make([]byte, 1<<20)})
	}
	return nil
}

func startBloated(t *testing.T) *testServer {
	cfg := harness.New(t, testbed.Config{N: 1, Network: testbed.Memory}, testbed.Hooks{}).Configs[0]
	cfg.App = new(bloated)
	node, err := dbft.Start(t.Context(), cfg)
	must(t, err)
	t.Cleanup(func() { _ = node.Close() })
	server := httptest.NewServer(New(node, Config{}))
	t.Cleanup(server.Close)
	return &testServer{address: server.Listener.Addr().String(), client: server.Client()}
}

func TestABulkAnswerFitsOlderClientsAndALostResultIsNamed(t *testing.T) {
	s := startBloated(t)
	got := s.do("POST /v1/txs", strings.Repeat("a\n", 8))
	if outcomes := decode[remote.Receipts](t, got).Receipts; len(got.body) > 8<<20 || outcomes[0].Result == nil || outcomes[7].NoResult != remote.NoRoom {
		t.Errorf("an answer of %d bytes", len(got.body))
	}
	if lost := decode[remote.Outcome](t, s.do("POST /v1/tx", "a")); lost.NoResult != remote.NotKept || !errors.Is(lost.ToResult().Err, dbft.ErrNoResult) {
		t.Errorf("%+v", lost)
	}
}

func TestChecksReasonIsPassedOnAndCutShort(t *testing.T) {
	s := startServer(t, serverOptions{node: func(cfg *dbft.Config) {
		cfg.Check = func(tx []byte) error { return errors.New("no sum: " + string(tx)) }
	}})
	if got := s.do("POST /v1/tx", strings.Repeat("<", 10_000)); got.status != http.StatusUnprocessableEntity || !strings.Contains(got.body, "no sum: ") || len(got.body) > 4<<10 {
		t.Errorf("%d: %.100s", got.status, got.body)
	}
}

func TestATimeoutNamesASlowApplication(t *testing.T) {
	app, open := harness.Gate(t)
	defer open()
	s := startServer(t, serverOptions{node: func(cfg *dbft.Config) { cfg.App = app }, limits: func(l *limits) { l.commit = 200 * time.Millisecond }})
	eventually(t, "the 504 names the application", func() bool {
		got := s.do("POST /v1/tx", "a", "Idempotency-Key: k")
		return got.status == http.StatusGatewayTimeout && strings.Contains(got.body, "application")
	})
	if got := s.do("GET /v1/barrier", ""); got.status != http.StatusServiceUnavailable {
		t.Errorf("a barrier: %+v", got)
	}
	open()
	eventually(t, "a barrier passes", func() bool { return s.do("GET /v1/barrier", "").status == http.StatusOK })
	if status := decode[remote.Status](t, s.do("GET /v1/status", "")); status.Applied == 0 {
		t.Errorf("after a barrier: %+v", status)
	}
}

// Not parallel, since it counts the allocations of the whole process.
func TestResultsThatAreNotSentAreNotCopied(t *testing.T) {
	const txs = 100
	s := startBloated(t)
	var before, after runtime.MemStats
	s.do("POST /v1/txs?result_bytes=0", "a\nb\n", "Idempotency-Key: k")
	runtime.ReadMemStats(&before)
	for range txs {
		if got := s.do("POST /v1/tx?result_bytes=1", "a", "Idempotency-Key: k/0"); !strings.Contains(got.body, remote.NoRoom) {
			t.Fatalf("%+v", got)
		}
	}
	runtime.ReadMemStats(&after)
	if used := after.TotalAlloc - before.TotalAlloc; used > txs<<19 {
		t.Errorf("%d retries for a result of 1 MiB have taken %d MiB", txs, used>>20)
	}
}
