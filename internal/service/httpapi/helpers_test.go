package httpapi

import (
	"bytes"
	"context"
	"encoding/json"
	"io"
	"net"
	"net/http"
	"strings"
	"sync"
	"testing"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/service/httpapi/remote"
	"github.com/dbft/dbft/internal/test/harness"
)

var must, eventually = harness.Must, harness.Eventually

func TestMain(m *testing.M) { harness.Main(m) }

const testToken = "a-token-for-the-tests"

// testServer is a cluster in memory, whose node 0 is served on a loopback port.
type testServer struct {
	*harness.Cluster
	t       *testing.T
	api     *API
	address string
	client  *http.Client
	// stop ends the server, and waits for it.
	stop func()
}

type serverOptions struct {
	n      int
	api    Config
	node   func(*dbft.Config)
	limits func(*limits)
}

func startServer(t *testing.T, o serverOptions) *testServer {
	t.Parallel()
	cluster := harness.StartInMemory(t, max(o.n, 1), func(i int, cfg *dbft.Config) {
		cfg.MaxTxSize = o.api.MaxTxSize
		cfg.Valid = func(tx []byte) bool { return !bytes.HasPrefix(tx, []byte("invalid")) }
		if o.node != nil && i == 0 {
			o.node(cfg)
		}
	})
	l := defaultLimits
	if o.limits != nil {
		o.limits(&l)
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	s := &testServer{t: t, Cluster: cluster, api: newAPI(cluster.Nodes[0], o.api, l), address: listener.Addr().String()}
	s.client = &http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: harness.Patience}
	ctx, cancel := context.WithCancel(context.Background())
	served := make(chan error)
	go func() { served <- s.api.Serve(ctx, listener, nil) }()
	s.stop = sync.OnceFunc(func() {
		cancel()
		must(t, <-served)
	})
	t.Cleanup(s.stop)
	eventually(t, "node 0 is ready", func() bool { return s.api.readiness().ready })
	return s
}

type answer struct {
	status int
	header http.Header
	body   string
}

// do sends a request such as "POST /v1/tx", with headers such as "Origin: null".
func (s *testServer) do(line, body string, headers ...string) answer {
	return s.send(line, strings.NewReader(body), headers...)
}

func (s *testServer) send(line string, body io.Reader, headers ...string) answer {
	method, path, _ := strings.Cut(line, " ")
	request, err := http.NewRequest(method, "http://"+s.address+path, body)
	if err != nil {
		return answer{body: err.Error()}
	}
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		request.Header.Set(name, value)
	}
	request.Host = request.Header.Get("Host")
	response, err := s.client.Do(request)
	if err != nil {
		return answer{body: err.Error()}
	}
	defer response.Body.Close()
	content, _ := io.ReadAll(response.Body)
	return answer{response.StatusCode, response.Header, string(content)}
}

// dial opens a connection and writes the start of a request.
func (s *testServer) dial(start string) net.Conn {
	conn, err := net.Dial("tcp", s.address)
	must(s.t, err)
	s.t.Cleanup(func() { conn.Close() })
	must(s.t, conn.SetDeadline(time.Now().Add(harness.Patience)))
	_, err = io.WriteString(conn, start)
	must(s.t, err)
	return conn
}

// log returns all that the node has committed.
func (s *testServer) log() (txs []string) {
	for line := range strings.Lines(s.do("GET /v1/blocks", "", "Authorization: Bearer "+testToken).body) {
		for _, tx := range decode[remote.Block](s.t, answer{status: http.StatusOK, body: line}).Txs {
			txs = append(txs, string(tx))
		}
	}
	return txs
}

func (s *testServer) awaitMetric(line string) {
	s.t.Helper()
	eventually(s.t, line, func() bool { return strings.Contains(s.do("GET /metrics", "").body, "\n"+line+"\n") })
}

func decode[T any](t *testing.T, a answer) (value T) {
	t.Helper()
	if a.status != http.StatusOK {
		t.Fatalf("status %d: %s", a.status, a.body)
	}
	must(t, json.Unmarshal([]byte(a.body), &value))
	return value
}
