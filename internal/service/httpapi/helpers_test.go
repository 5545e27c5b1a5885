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

	"go.uber.org/goleak"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/service/httpapi/schema"
	"github.com/dbft/dbft/wire"
)

func TestMain(m *testing.M) { goleak.VerifyTestMain(m) }

const testToken = "a-token-for-the-tests"

// rig is a cluster in memory, whose node 0 is served on a loopback port.
type rig struct {
	t       *testing.T
	cluster *dbft.Local
	api     *API
	address string
	client  *http.Client
	// stop ends the server, and waits for it.
	stop func()
}

type rigOptions struct {
	n      int
	api    Config
	node   func(*dbft.Config)
	limits func(*limits)
}

func newRig(t *testing.T, o rigOptions) *rig {
	network := wire.NewMemory()
	cluster, err := dbft.StartLocal(t.Context(), max(o.n, 1), func(i int, cfg *dbft.Config) {
		cfg.Network, cfg.MaxTxSize = network, o.api.MaxTxSize
		cfg.Valid = func(tx []byte) bool { return !bytes.HasPrefix(tx, []byte("invalid")) }
		if o.node != nil && i == 0 {
			o.node(cfg)
		}
	})
	must(t, err)
	t.Cleanup(func() { must(t, cluster.Close()) })

	l := defaultLimits
	if o.limits != nil {
		o.limits(&l)
	}
	listener, err := net.Listen("tcp", "127.0.0.1:0")
	must(t, err)
	r := &rig{t: t, cluster: cluster, api: newAPI(cluster.Nodes[0], o.api, l), address: listener.Addr().String()}
	r.client = &http.Client{Transport: &http.Transport{DisableKeepAlives: true}, Timeout: time.Minute}
	ctx, cancel := context.WithCancel(context.Background())
	served := make(chan error)
	go func() { served <- r.api.Serve(ctx, listener, nil) }()
	r.stop = sync.OnceFunc(func() {
		cancel()
		must(t, <-served)
	})
	t.Cleanup(r.stop)
	eventually(t, "node 0 is ready", func() bool { ready, _, _ := r.api.readiness(); return ready })
	return r
}

type answer struct {
	status int
	header http.Header
	body   string
}

// do sends a request such as "POST /v1/tx", with headers such as "Origin: null".
func (r *rig) do(line, body string, headers ...string) answer {
	return r.send(line, strings.NewReader(body), headers...)
}

func (r *rig) send(line string, body io.Reader, headers ...string) answer {
	method, path, _ := strings.Cut(line, " ")
	request, err := http.NewRequest(method, "http://"+r.address+path, body)
	if err != nil {
		return answer{body: err.Error()}
	}
	for _, header := range headers {
		name, value, _ := strings.Cut(header, ": ")
		request.Header.Set(name, value)
	}
	request.Host = request.Header.Get("Host")
	response, err := r.client.Do(request)
	if err != nil {
		return answer{body: err.Error()}
	}
	defer response.Body.Close()
	content, _ := io.ReadAll(response.Body)
	return answer{response.StatusCode, response.Header, string(content)}
}

// dial opens a connection and writes the start of a request.
func (r *rig) dial(start string) net.Conn {
	conn, err := net.Dial("tcp", r.address)
	must(r.t, err)
	r.t.Cleanup(func() { conn.Close() })
	must(r.t, conn.SetDeadline(time.Now().Add(time.Minute)))
	_, err = io.WriteString(conn, start)
	must(r.t, err)
	return conn
}

// log returns all that the node has committed.
func (r *rig) log() (txs []string) {
	for line := range strings.Lines(r.do("GET /v1/blocks", "", "Authorization: Bearer "+testToken).body) {
		for _, tx := range decode[schema.Block](r.t, answer{status: http.StatusOK, body: line}).Txs {
			txs = append(txs, string(tx))
		}
	}
	return txs
}

func (r *rig) awaitMetric(line string) {
	r.t.Helper()
	eventually(r.t, line, func() bool { return strings.Contains(r.do("GET /metrics", "").body, "\n"+line+"\n") })
}

func decode[T any](t *testing.T, a answer) (value T) {
	t.Helper()
	if a.status != http.StatusOK {
		t.Fatalf("status %d: %s", a.status, a.body)
	}
	must(t, json.Unmarshal([]byte(a.body), &value))
	return value
}

func must(t *testing.T, err error) {
	t.Helper()
	if err != nil {
		t.Fatal(err)
	}
}

func eventually(t *testing.T, what string, holds func() bool) {
	t.Helper()
	for deadline := time.Now().Add(time.Minute); !holds(); time.Sleep(10 * time.Millisecond) {
		if time.Now().After(deadline) {
			t.Fatalf("still not so after a minute: %s", what)
		}
	}
}

// gate is an application that holds back receipts until it is opened.
type gate chan struct{}

func newGate() (g gate, open func()) {
	g = make(gate)
	return g, sync.OnceFunc(func() { close(g) })
}

func (gate) Applied() uint64 { return 0 }

func (g gate) Apply(*dbft.Block) error {
	<-g
	return nil
}
