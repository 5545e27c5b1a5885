package httpapi

import (
	"bytes"
	"encoding/json"
	"fmt"
	"io"
	"net/http"
	"net/http/httptest"
	"strings"
	"testing"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/service/httpapi/remote"
	"github.com/dbft/dbft/internal/test/harness"
)

// endless turns off the timeouts, so that only another client's need can end a connection.
func endless(l *limits) {
	l.header, l.request, l.idle, l.write = time.Hour, time.Hour, time.Hour, time.Hour
}

func TestIdleAndSlowConnectionsGiveWayToNewOnes(t *testing.T) {
	for name, start := range map[string]string{
		"silent":        "",
		"half a header": "GET / HTTP/1.1\r\n",
		"kept alive":    "GET /healthz HTTP/1.1\r\nHost: localhost\r\n\r\n",
		"half a body":   "POST /v1/txs HTTP/1.1\r\nHost: localhost\r\nContent-Length: 10\r\n\r\na\nb",
		"unwanted body": "GET /healthz HTTP/1.1\r\nHost: localhost\r\nContent-Length: 10\r\n\r\na",
	} {
		t.Run(name, func(t *testing.T) {
			const files, connections = 64, 16
			s := startServer(t, serverOptions{limits: func(l *limits) { endless(l); l.openFiles = func() int { return files }; l.shutdown = 0 }})
			for range 3 * connections {
				s.dial(start)
			}
			eventually(t, "a transaction commits", func() bool { return s.do("POST /v1/tx", "tx", "Idempotency-Key: k").status == http.StatusOK })
			if open, txs := s.api.connections.len(), s.Nodes[0].Status().Txs; open > connections || txs == 0 {
				t.Errorf("%d connections are open, and %d transactions committed", open, txs)
			}
		})
	}
}

func TestARequestThatWaitsForItsReceiptKeepsItsConnection(t *testing.T) {
	gate, open := harness.Gate(t)
	s := startServer(t, serverOptions{node: func(cfg *dbft.Config) { cfg.App = gate }, limits: func(l *limits) { l.connections = 4 }})
	answered := make(chan answer)
	go func() { answered <- s.do("POST /v1/tx", "tx") }()
	eventually(t, "the node has taken it", func() bool { return s.Nodes[0].Status().Txs == 1 })
	first := s.dial("")
	for range 4 {
		defer s.dial("").Close()
	}
	_, _ = io.ReadAll(first)
	open()
	decode[remote.Receipt](t, <-answered)
}

func TestAStalledBodyLosesItsMemoryToAnother(t *testing.T) {
	s := startServer(t, serverOptions{limits: func(l *limits) { endless(l); l.bodyBytes, l.room, l.lag = 1<<20, time.Hour, 100*time.Millisecond }})
	stalled := s.dial("POST /v1/txs HTTP/1.1\r\nHost: localhost\r\nTransfer-Encoding: chunked\r\nExpect: 100-continue\r\n\r\n")
	_, err := stalled.Read(make([]byte, 1))
	must(t, err)
	decode[remote.Receipt](t, s.do("POST /v1/tx", "small"))
	if s.api.bodyBytes.holders.len() != 1 {
		t.Error("a small body needed room")
	}
	decode[remote.Receipt](t, s.do("POST /v1/tx", strings.Repeat("x", 100_000)))
	_, err = io.ReadAll(stalled)
	must(t, err)
}

func TestBlocksBeingSentAreBoundedInBytes(t *testing.T) {
	for _, route := range []string{"/v1/blocks/", "/v1/blocks?from="} {
		t.Run(route, func(t *testing.T) {
			const size = 8 << 20 // more than the kernel buffers
			s := startServer(t, serverOptions{api: Config{MaxTxSize: size}, limits: func(l *limits) {
				endless(l)
				l.blockBytes, l.room, l.lag = size*3/2, time.Hour, 100*time.Millisecond
			}})
			path := fmt.Sprint(route, s.Commit(0, strings.Repeat("x", size)).Height)
			stalled := s.dial("GET " + path + " HTTP/1.1\r\nHost: localhost\r\n\r\n")
			eventually(t, "it holds the block", func() bool { return s.api.blockBytes.holders.len() == 1 })

			got := s.do("GET "+path, "")
			got.body, _, _ = strings.Cut(strings.TrimSpace(got.body), "\n")
			if block := decode[remote.Block](t, got); len(block.Txs[0]) != size {
				t.Errorf("a transaction of %d bytes", len(block.Txs[0]))
			}
			if sent, _ := io.Copy(io.Discard, stalled); sent > size {
				t.Errorf("both clients held the block: the stalled one got %d bytes", sent)
			}
			eventually(t, "all memory is free", func() bool { return s.api.blockBytes.free.TryAcquire(size * 3 / 2) })
		})
	}
}

func TestABlockIsWrittenAsPackageJSONWould(t *testing.T) {
	for _, txs := range [][][]byte{nil, {{}}, {[]byte("a"), bytes.Repeat([]byte{0xff, 1}, 50_001), []byte("bc")}} {
		block := remote.FromBlock(&dbft.Block{Height: 1, Txs: txs, Batches: []dbft.Batch{{Txs: len(txs)}}})
		var got, want strings.Builder
		must(t, block.WriteLine(&got))
		must(t, json.NewEncoder(&want).Encode(block))
		if got.String() != want.String() {
			t.Errorf("got %.300s, want %.300s", &got, &want)
		}
	}
}

func TestAStreamThatEndsEarlyButCleanlyIsAnError(t *testing.T) {
	proxy := httptest.NewServer(http.HandlerFunc(func(w http.ResponseWriter, _ *http.Request) {
		w.Header().Set(remote.HeightHeader, "2")
		fmt.Fprintln(w, `{"height":1}`)
	}))
	defer proxy.Close()
	node, err := remote.New(proxy.URL, "", proxy.Client())
	must(t, err)
	if err := node.Stream(t.Context(), 1, false, func(*dbft.Block) error { return nil }); err == nil {
		t.Error("one block passed for two")
	}
}

func TestReadyzGivesTheCauseAndTheDetailsOnlyToClients(t *testing.T) {
	s := startServer(t, serverOptions{api: Config{Token: testToken}})
	stuck := dbft.Alarm{Kind: "disk-stuck", Text: "/data hangs"}
	for _, c := range []struct {
		status           dbft.Status
		stranger, client string
	}{
		{dbft.Status{Waiting: "no quorum: waiting for member 1"}, "no quorum", "no quorum: waiting for member 1"},
		{dbft.Status{Waiting: "height 7 has been open"}, "held up", "held up: height 7 has been open"},
		{dbft.Status{Waiting: "rejoining", CatchingUp: true}, "catching up", "catching up: rejoining"},
		{dbft.Status{Waiting: stuck.Text, CatchingUp: true, Alarms: []dbft.Alarm{stuck}}, "disk-stuck", "disk-stuck: /data hangs"},
	} {
		c.status.Members = make([]dbft.MemberStatus, 4)
		s.api.health.mu.Lock()
		s.api.health.last, s.api.health.checkedAt = readinessOf(c.status), time.Now().Add(time.Hour)
		s.api.health.mu.Unlock()
		for token, want := range map[string]string{"": c.stranger, testToken: c.client} {
			if got := s.do("GET /readyz", "", "Authorization: Bearer "+token); got.status != http.StatusServiceUnavailable || got.body != `{"error":"`+want+"\"}\n" {
				t.Errorf("got %+v, want %s", got, want)
			}
		}
	}
}

func TestAStoppingNodeIsNotReady(t *testing.T) {
	s := startServer(t, serverOptions{})
	s.api.startClose()
	if got := s.do("GET /readyz", ""); got.status != http.StatusServiceUnavailable || !strings.Contains(got.body, "stopping") {
		t.Errorf("%+v", got)
	}
}
