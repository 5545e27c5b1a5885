package httpapi

import (
	"fmt"
	"io"
	"net/http"
	"reflect"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/service/httpapi/remote"
	"github.com/dbft/dbft/internal/test/harness"
)

const asJSON = "Content-Type: application/json"

func TestAReceiptPointsAtItsTransaction(t *testing.T) {
	s := startServer(t, serverOptions{n: 4})
	const tx = "a=b&c\r\n\x00\xff<script>"
	receipt := decode[remote.Receipt](t, s.do("POST /v1/tx", tx, "Content-Type: application/x-www-form-urlencoded"))
	block := decode[remote.Block](t, s.do(fmt.Sprint("GET /v1/blocks/", receipt.Height), ""))
	if block.Hash != receipt.BlockHash || string(block.Txs[receipt.Index]) != tx {
		t.Errorf("receipt %+v, block %+v", receipt, block)
	}
	status := decode[remote.Status](t, s.do("GET /v1/status", ""))
	if status.Height < receipt.Height || status.Latency.Count != 1 || status.Latency.SumMS <= 0 || len(status.Peers) != 4 {
		t.Errorf("status %+v", status)
	}
}

func TestBulkRequestsKeepOrderAndKeys(t *testing.T) {
	s := startServer(t, serverOptions{})
	lines := decode[remote.Receipts](t, s.do("POST /v1/txs", "\ufeffa\r\n\na\nb", "Idempotency-Key: k"))
	again := decode[remote.Receipts](t, s.do("POST /v1/txs", `[{"data":"YQ=="},{"data":"YQ=="},{"data":"Yg=="}]`, asJSON, "Idempotency-Key: k"))
	single := decode[remote.Receipt](t, s.do("POST /v1/tx", "b", "Idempotency-Key: k/2"))
	if !reflect.DeepEqual(lines, again) || single != lines.Receipts[2].Receipt {
		t.Errorf("receipts differ: %v, %v, %v", lines, again, single)
	}
	decode[remote.Receipts](t, s.do("POST /v1/txs", `[{"data":"Yw==","key":"x"},{"data":"Yw==","key":"x"}]`, asJSON))
	if got := s.log(); !slices.Equal(got, []string{"a", "a", "b", "c"}) {
		t.Errorf("log %q", got)
	}
}

func TestBadRequestsAreRefusedWhole(t *testing.T) {
	s := startServer(t, serverOptions{api: Config{MaxTxSize: 100}})
	large := strings.Repeat("x", 101)
	for _, c := range []struct {
		request, body, header string
		status                int
	}{
		{"POST /v1/tx", "", asJSON, 422},
		{"POST /v1/tx", "invalid", asJSON, 422},
		{"POST /v1/tx", large, asJSON, 413},
		{"POST /v1/tx", "a", "Idempotency-Key: " + strings.Repeat("k", 256), 413},
		{"POST /v1/tx", "a", "Padding: " + strings.Repeat("p", 24<<10), 431},
		{"POST /v1/txs", "a\ninvalid", "A: b", 422},
		{"POST /v1/txs", "\n\n", "A: b", 422},
		{"POST /v1/txs", "a\n" + large, "A: b", 413},
		{"POST /v1/txs", strings.Repeat("a\n", remote.MaxBulkTxs+1), "A: b", 413},
		{"POST /v1/txs", "[" + strings.Repeat(`{"data":"YQ=="},`, remote.MaxBulkTxs) + "{}]", asJSON, 413},
		{"POST /v1/txs", `[{"data":"YQ=="},{}]`, asJSON, 422},
		{"POST /v1/txs", `[{"data":"YQ=="}`, asJSON, 400},
		{"POST /v1/txs", `[{"data":"YQ=="}][]`, asJSON, 400},
		{"POST /v1/txs", `[{"data":"YQ==","kye":"k"}]`, asJSON, 400},
		{"POST /v1/txs", `[{"data":"not base64"}]`, asJSON, 400},
		{"POST /v1/txs", `{"data":"YQ=="}`, asJSON, 400},
		{"POST /v1/txs", `[{"data":"YQ==","Data":"Yg=="}]`, asJSON, 400},
		{"POST /v1/txs", `[{"key":"a","data":"YQ==","key":"b"}]`, asJSON, 400},
		{"POST /v1/txs", "[{\"data\":\"YQ==\",\"key\":\"caf\xe9\"}]", asJSON, 400},
		{"POST /v1/tx", "a", "Content-Encoding: gzip", 415},
		{"POST /v1/txs", "a", "Content-Encoding: identity, BR", 415},
		{"POST /v1/txs", "\x1f\x8b\x08\x00a\nb", "A: b", 415},
		{"POST /v1/txs", "--x\n\na\n--x--", "Content-Type: multipart/form-data; boundary=x", 415},
		{"POST /v1/txs", `[{"data":"YQ==","key":"k"}]`, "A: b", 415},
		{"POST /v1/txs", "\ufeff \r\n \n [\r\n{\"Data\":\"YQ==\",\n\"kye\":1}\r\n]\r\n", "Content-Type: text/plain", 415},
		{"POST /v1/txs", "[\n{\"data\":[104,105],\"key\":7}\n]", "A: b", 415},
		{"POST /v1/txs", "a\n\xff\xfeb\x00\n\x00", "A: b", 400},
		{"GET /v1/tx", "", asJSON, 405},
		{"POST /v1/nothing", "a", asJSON, 404},
		{"GET /v1/blocks/0", "", asJSON, 404},
		{"GET /v1/blocks/18446744073709551615", "", asJSON, 404},
		{"GET /v1/blocks/-1", "", asJSON, 400},
		{"GET /v1/blocks/1?preview=101", "", asJSON, 400},
		{"GET /v1/blocks?from=x", "", asJSON, 400},
		{"GET /v1/blocks?follow=perhaps", "", asJSON, 400},
		{"GET /debug/pprof/", "", asJSON, 404},
	} {
		if got := s.do(c.request, c.body, c.header); got.status != c.status {
			t.Errorf("%s with %.40q: status %d, want %d: %s", c.request, c.body, got.status, c.status, got.body)
		}
	}
	if got := s.send("POST /v1/tx", io.MultiReader(strings.NewReader(large))); got.status != http.StatusRequestEntityTooLarge {
		t.Errorf("a large body of unstated length: %+v", got)
	}
	decode[remote.Receipt](t, s.do("POST /v1/tx", large[1:]))
	if got := s.log(); !slices.Equal(got, []string{large[1:]}) {
		t.Errorf("log %q", got)
	}
}

func TestWhatOnlyResemblesAMistakeCommits(t *testing.T) {
	s := startServer(t, serverOptions{})
	var want []string
	for _, body := range []string{"[1,2]", "[]", "[{}]", `{"data":"YQ=="}`, `[{"data":"YQ==","to":"bob"}]`, `[{"data":"YQ=="},1]`, `[{"data":"YQ=="}]` + "\n" + `[{"data":"Yg=="}]`} {
		decode[remote.Receipts](t, s.do("POST /v1/txs", body, "Content-Encoding: Identity"))
		want = append(want, strings.Split(body, "\n")...)
	}
	const packed, array = "\x1f\x8b\x08\x00", `[{"data":"YQ=="}]`
	decode[remote.Receipt](t, s.do("POST /v1/tx", packed, "Content-Type: application/gzip"))
	decode[remote.Receipt](t, s.do("POST /v1/tx", array, "Content-Encoding: UTF-8"))
	decode[remote.Receipts](t, s.do("POST /v1/txs", `[{"DATA":"Pz8\/","key":"\u00e9"},{"data":"Pz8/","key":"é"},{"data":[98],"key":null}]`, asJSON))
	if got := s.log(); !slices.Equal(got, append(want, packed, array, "???", "b")) {
		t.Errorf("log %q", got)
	}
}

func TestABodyCutShortCommitsNothing(t *testing.T) {
	s := startServer(t, serverOptions{limits: func(l *limits) { l.request = 200 * time.Millisecond }})
	for _, path := range []string{"/v1/tx", "/v1/txs"} {
		got, _ := io.ReadAll(s.dial("POST " + path + " HTTP/1.1\r\nHost: localhost\r\nContent-Length: 10\r\n\r\na\nb"))
		if len(got) > 0 && !strings.HasPrefix(string(got), "HTTP/1.1 408") {
			t.Errorf("%s: %s", path, got)
		}
	}
	if status := s.Nodes[0].Status(); status.Txs > 0 || status.PoolTxs > 0 {
		t.Errorf("status %+v", status)
	}
}

func TestFastClientsAreRefusedAndNeverDropped(t *testing.T) {
	gate, open := harness.Gate(t)
	s := startServer(t, serverOptions{
		n: 4, api: Config{MaxTxSize: 1000},
		node:   func(cfg *dbft.Config) { cfg.PoolSize, cfg.App = 10_000, gate },
		limits: func(l *limits) { l.room = 50 * time.Millisecond },
	})
	type outcome struct {
		tx string
		answer
	}
	const clients = 40
	outcomes := make(chan outcome)
	for i := range clients {
		go func() {
			tx := fmt.Sprintf("%1000d", i)
			outcomes <- outcome{tx, s.do("POST /v1/tx", tx)}
		}()
	}
	var committed []string
	for i := range clients {
		if i == clients-10 {
			open() // the pool holds fewer than 10, so all answers until now were refusals
		}
		if o := <-outcomes; o.status == http.StatusOK {
			committed = append(committed, o.tx)
		} else if o.status != http.StatusTooManyRequests || o.header.Get("Retry-After") == "" {
			t.Errorf("neither a receipt nor a refusal: %+v", o.answer)
		}
	}
	slices.Sort(committed)
	if log := slices.Sorted(slices.Values(s.log())); len(log) == 0 || len(log) > 10 || !slices.Equal(log, committed) {
		t.Errorf("%d receipts, and %d transactions in the log", len(committed), len(log))
	}
}

func TestALateReceiptIsReportedAsOpen(t *testing.T) {
	gate, open := harness.Gate(t)
	s := startServer(t, serverOptions{node: func(cfg *dbft.Config) { cfg.App = gate }, limits: func(l *limits) { l.commit = 100 * time.Millisecond }})
	if got := s.do("POST /v1/tx", "slow", "Idempotency-Key: k"); got.status != http.StatusGatewayTimeout || !strings.Contains(got.body, "may yet commit") {
		t.Fatalf("%+v", got)
	}
	open()
	eventually(t, "a retry gets a receipt", func() bool { return s.do("POST /v1/tx", "slow", "Idempotency-Key: k").status == http.StatusOK })
	if got := s.log(); len(got) != 1 {
		t.Errorf("log %q", got)
	}
}

func TestABatchThatTheOthersRefuseFailsLate(t *testing.T) {
	s := startServer(t, serverOptions{n: 4, node: func(cfg *dbft.Config) { cfg.Valid = nil }})
	s.Faulty = 1
	first := strings.Repeat("x", 600<<10) // a batch of its own
	got := s.do("POST /v1/txs", first+"\ninvalid\nb")
	if got.status != http.StatusUnprocessableEntity || !strings.Contains(got.body, "the first 1 have committed") {
		t.Errorf("%+v", got)
	}
	if status := decode[remote.Status](t, s.do("GET /v1/status", "")); !strings.Contains(status.Refused, "was refused by members") {
		t.Errorf("status %+v", status)
	}
	decode[remote.Receipt](t, s.do("POST /v1/tx", "c"))
	if log := s.log(); !slices.Equal(log, []string{first, "c"}) {
		t.Errorf("log %.10q", log)
	}
}

func TestOnlyAClientThatAsksAndCanReadItGetsA102(t *testing.T) {
	s := startServer(t, serverOptions{})
	for _, c := range []struct{ version, header, body, want string }{
		{"1.1", "Dbft-Notify: taken", "a", "HTTP/1.1 102"},
		{"1.1", "Dbft-Notify: taken", "invalid", "HTTP/1.1 422"},
		{"1.0", "Dbft-Notify: taken", "b", "HTTP/1.0 200"},
		{"1.1", "Dbft-Pool: " + s.api.pool, "c", "HTTP/1.1 200"},
		{"1.1", "Dbft-Pool: another", "d", "HTTP/1.1 412"},
	} {
		const request = "POST /v1/txs HTTP/%s\r\nHost: localhost\r\nConnection: close\r\n%s\r\nContent-Length: %d\r\n\r\n%s"
		if got, _ := io.ReadAll(s.dial(fmt.Sprintf(request, c.version, c.header, len(c.body), c.body))); !strings.HasPrefix(string(got), c.want) {
			t.Errorf("%+v: %s", c, got)
		}
	}
	if log := s.log(); !slices.Equal(log, []string{"a", "b", "c"}) {
		t.Errorf("log %q", log)
	}
}

func TestWithoutAQuorumNothingIsTaken(t *testing.T) {
	s := startServer(t, serverOptions{n: 4, limits: func(l *limits) { l.quorum = 50 * time.Millisecond }})
	if got := s.do("GET /readyz", ""); got.status != http.StatusOK {
		t.Fatalf("with a quorum: %+v", got)
	}
	s.Stop(2, 3)
	eventually(t, "/readyz fails", func() bool { return s.do("GET /readyz", "").status == http.StatusServiceUnavailable })

	got := s.do("POST /v1/tx", "a")
	if got.status != http.StatusServiceUnavailable || got.header.Get("Retry-After") == "" || !strings.Contains(got.body, "members 2, 3") {
		t.Errorf("%+v", got)
	}
	if status := decode[remote.Status](t, s.do("GET /v1/status", "")); status.PoolTxs != 0 || status.Ready {
		t.Errorf("status %+v", status)
	}
	if got := s.do("GET /healthz", ""); got.status != http.StatusOK {
		t.Errorf("/healthz: %+v", got)
	}
}
