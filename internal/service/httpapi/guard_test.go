package httpapi

import (
	"errors"
	"io"
	"net/http"
	"strings"
	"testing"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/test/harness"
)

func TestForeignPagesAndNamesAreRefused(t *testing.T) {
	s := startServer(t, serverOptions{})
	accepted := 0
	for headers, want := range map[string]int{
		"Origin: http://" + s.address: 200,
		"Sec-Fetch-Site: same-origin": 200,
		"Host: localhost:1":           200,
		"Host: [::1]:1":               200,

		"Origin: https://evil.example": 403,
		"Origin: http://127.0.0.1:1":   403,
		"Origin: null":                 403,
		"Sec-Fetch-Site: cross-site":   403,
		"Sec-Fetch-Site: same-site":    403,
		"Host: localhost.evil.example": 403,
		"Host: 127.0.0.1.evil.example": 403,
		// After DNS rebinding, the browser takes the page for the node's own.
		"Host: evil.example|Origin: http://evil.example|Sec-Fetch-Site: same-origin": 403,
	} {
		for _, request := range []string{"POST /v1/tx", "GET /v1/status"} {
			got := s.do(request, "tx", strings.Split(headers, "|")...)
			if got.status != want || got.header.Get("Access-Control-Allow-Origin") != "" {
				t.Errorf("%s with %s: %+v", request, headers, got)
			}
		}
		if want == http.StatusOK {
			accepted++
		}
	}
	if got := s.log(); len(got) != accepted {
		t.Errorf("%d transactions committed, want %d", len(got), accepted)
	}
}

func TestTheTokenGuardsAllButProbesAndStaticFiles(t *testing.T) {
	s := startServer(t, serverOptions{api: Config{Token: testToken, Pprof: true}})
	for _, request := range []string{"POST /v1/tx", "POST /v1/txs", "GET /v1/blocks", "GET /v1/blocks/1", "GET /v1/status", "GET /metrics", "GET /debug/pprof/heap"} {
		for header, want := range map[string]int{"": 401, "Bearer": 401, "Bearer " + testToken + "x": 401, "Basic " + testToken: 401, "bearer " + testToken: 200} {
			if got := s.do(request, "tx", "Authorization: "+header, "Host: node.example"); got.status != want {
				t.Errorf("%s with %q: status %d, want %d", request, header, got.status, want)
			}
		}
	}
	for _, path := range []string{"/", "/dashboard.css", "/healthz", "/readyz", "/openapi.json"} {
		if got := s.do("GET "+path, ""); got.status != http.StatusOK {
			t.Errorf("%s: status %d", path, got.status)
		}
	}
}

func TestOnlyLoopbackGoesWithoutAToken(t *testing.T) {
	for address, loopback := range map[string]bool{
		"127.0.0.1:1": true, "[::1]:1": true, "localhost:1": true,
		":1": false, "0.0.0.0:1": false, "[::]:1": false, "192.0.2.1:1": false, "node.example:1": false,
	} {
		if errors.Is(CheckAddress(address, ""), ErrNeedsToken) == loopback || CheckAddress(address, testToken) != nil {
			t.Errorf("%s is misjudged", address)
		}
	}
}

func TestAClientsTextStaysText(t *testing.T) {
	s := startServer(t, serverOptions{})
	for _, got := range []answer{
		s.do("POST /v1/txs", `[{"<script>": 1}]`, asJSON),
		s.do("GET /v1/<script>", ""),
		s.do("GET /v1/blocks/<script>", ""),
		s.do("GET /<script>", ""),
	} {
		if strings.Contains(got.body, "<script>") || strings.Contains(got.header.Get("Content-Type"), "html") || got.header.Get("X-Content-Type-Options") != "nosniff" {
			t.Errorf("%+v", got)
		}
	}
	if strings.Contains(s.do("GET /metrics", "").body, "script>") {
		t.Error("a client's path is a metric's label")
	}
}

func TestPastALimitComesARefusalAndThenRoomAgain(t *testing.T) {
	for _, c := range []struct {
		name            string
		limit           func(*limits)
		holder, request string
		status          int
	}{
		{"connections", func(l *limits) { l.connections = 2 }, followRequest, "GET /v1/status", 503},
		{"streams", func(l *limits) { l.streams = 1 }, followRequest, "GET /v1/blocks", 429},
		{"bodies", func(l *limits) { l.bodyBytes, l.smallBody = 10, 0 },
			"POST /v1/tx HTTP/1.1\r\nHost: localhost\r\nContent-Length: 10\r\nExpect: 100-continue\r\n\r\n", "POST /v1/tx", 429},
	} {
		t.Run(c.name, func(t *testing.T) {
			s := startServer(t, serverOptions{limits: func(l *limits) { l.room, l.grace, l.lag = 10*time.Millisecond, time.Hour, time.Hour; c.limit(l) }})
			holder := s.dial(c.holder)
			_, err := holder.Read(make([]byte, 1)) // the node has begun to serve it
			must(t, err)
			eventually(t, "it is refused", func() bool {
				got := s.do(c.request, "tx")
				return got.status == c.status && got.header.Get("Retry-After") != ""
			})
			if got := s.do("GET /readyz", ""); got.status != http.StatusOK {
				t.Errorf("/readyz: %+v", got)
			}
			must(t, holder.Close())
			eventually(t, "there is room", func() bool { return s.do(c.request, "tx").status == http.StatusOK })
		})
	}
}

func TestASilentConnectionIsClosed(t *testing.T) {
	s := startServer(t, serverOptions{limits: func(l *limits) { l.header = 50 * time.Millisecond }})
	_, err := io.ReadAll(s.dial("GET / HTTP/1.1\r\n"))
	must(t, err)
}

func TestStoppingAnswersTheRequestsThatWait(t *testing.T) {
	gate, _ := harness.Gate(t)
	s := startServer(t, serverOptions{node: func(cfg *dbft.Config) { cfg.App = gate }})
	answered := make(chan answer)
	go func() { answered <- s.do("POST /v1/tx", "tx") }()
	eventually(t, "the node has taken it", func() bool { return s.Nodes[0].Status().Txs == 1 })
	s.stop()
	if got := <-answered; got.status != http.StatusGatewayTimeout {
		t.Errorf("%+v", got)
	}
}
