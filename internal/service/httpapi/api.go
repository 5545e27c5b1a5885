// Package httpapi serves one node to clients and operators: transactions in, blocks
// out, status, metrics and the dashboard. openapi.json describes the routes, and
// docs/http.md their use.
package httpapi

import (
	"cmp"
	"context"
	"crypto/rand"
	_ "embed"
	"log/slog"
	"net/http"
	"net/http/pprof"
	"runtime/debug"

	"github.com/prometheus/client_golang/prometheus/promhttp"
	"golang.org/x/sync/semaphore"
	"golang.org/x/sync/singleflight"

	"github.com/dbft/dbft"
)

//go:embed openapi.json
var openAPI []byte

// Config describes a node's API. The zero value suits loopback.
type Config struct {
	// Cluster and Names, by member number, are for display.
	Cluster string
	Names   []string
	// File is what the cluster file gives of the node's dbft.Config. Former members are named from it.
	File dbft.Config
	// MaxTxSize is that of the node's dbft.Config.
	MaxTxSize int
	// Token, unless empty, is asked of every client.
	Token string
	// Routes, unless nil, has the embedder's routes.
	Routes *http.ServeMux
	// Pprof adds the routes under /debug/pprof/.
	Pprof  bool
	Logger *slog.Logger
}

// API is the http.Handler of one node.
type API struct {
	node   *dbft.Node
	cfg    Config
	limits limits
	mux    *http.ServeMux
	meter  *meter
	health health
	// pool names this run of the node, whose pool a restart empties.
	pool string

	connections                                connectionSet
	bodyBytes, blockBytes, blockReads, streams *budget
	blockLoads                                 *semaphore.Weighted
	// newHeights lets the streams that have reached the same height wait as one.
	newHeights singleflight.Group
	// closing ends when the server starts to shut down.
	closing    context.Context
	startClose context.CancelFunc
}

// New returns the API of a running node.
func New(node *dbft.Node, cfg Config) *API {
	return newAPI(node, cfg, defaultLimits.within(debug.SetMemoryLimit(-1))) // which only reads it
}

func newAPI(node *dbft.Node, cfg Config, l limits) *API {
	cfg.MaxTxSize = cmp.Or(cfg.MaxTxSize, dbft.DefaultMaxTxSize)
	cfg.Logger = cmp.Or(cfg.Logger, slog.New(slog.DiscardHandler))
	a := &API{
		node: node, cfg: cfg, limits: l, mux: http.NewServeMux(), meter: newMeter(node), pool: rand.Text(),
		bodyBytes:  l.newBudget("request bodies", l.bodyBytes, l.smallBody),
		blockBytes: l.newBudget("blocks being sent", l.blockBytes, l.smallBlock),
		blockReads: l.newBudget("block requests", l.blockReads, 0),
		streams:    l.newBudget("streams", l.streams, 0),
		blockLoads: semaphore.NewWeighted(l.blockLoads),
	}
	a.closing, a.startClose = context.WithCancel(context.Background())

	for _, r := range a.routes() {
		a.mux.Handle(r.method+" "+r.path, a.guarded(r.access, r.serve))
		if r.path != "/{$}" {
			a.mux.Handle(r.path, a.guarded(anyone, wrongMethod(r.method)))
		}
	}
	a.mux.Handle("/", a.otherRoutes())
	if cfg.Pprof {
		for path, serve := range map[string]http.HandlerFunc{"": pprof.Index, "profile": pprof.Profile, "trace": pprof.Trace} {
			a.mux.Handle("GET /debug/pprof/"+path, a.guarded(clients, plain(serve)))
		}
	}
	return a
}

// A handler answers a request, or returns why not before it has written anything.
type handler func(http.ResponseWriter, *http.Request) error

type route struct {
	method, path string
	access       access
	serve        handler
}

func (a *API) routes() []route {
	const get, post = http.MethodGet, http.MethodPost
	scrape := promhttp.HandlerFor(a.meter.registry, promhttp.HandlerOpts{MaxRequestsInFlight: a.limits.scrapes})
	return []route{
		{post, "/v1/tx", clients, a.submitOne},
		{post, "/v1/txs", clients, a.submitBulk},
		{get, "/v1/blocks", clients, a.streamBlocks},
		{get, "/v1/blocks/{height}", clients, a.serveBlock},
		{get, "/v1/barrier", clients, a.serveBarrier},
		{get, "/v1/status", clients, a.serveStatus},
		{get, "/v1/members", clients, a.serveMembers},
		{get, "/metrics", clients, plain(scrape)},
		{get, "/healthz", anyone, a.serveAlive},
		{get, "/readyz", anyone, a.serveReady},
		{get, "/openapi.json", anyone, serveOpenAPI},
		{get, "/{$}", anyone, serveDashboard},
	}
}

func (a *API) ServeHTTP(w http.ResponseWriter, r *http.Request) {
	w.Header().Set("X-Content-Type-Options", "nosniff")
	w.Header().Set("Cache-Control", "no-store")
	c := connectionOf(r.Context())
	c.beginRequest()
	defer c.awaitRequest()
	answer := &answerWriter{ResponseWriter: w, connection: c, patience: a.limits.write}
	a.mux.ServeHTTP(answer, r)
	a.meter.answered(r.Pattern, cmp.Or(answer.status, http.StatusOK))
}

func plain(h http.Handler) handler {
	return func(w http.ResponseWriter, r *http.Request) error {
		h.ServeHTTP(w, r)
		return nil
	}
}

func wrongMethod(allowed string) handler {
	return func(w http.ResponseWriter, _ *http.Request) error {
		w.Header().Set("Allow", allowed)
		return refuse(http.StatusMethodNotAllowed, "this route takes %s", allowed)
	}
}

func serveOpenAPI(w http.ResponseWriter, _ *http.Request) error {
	w.Header().Set("Content-Type", "application/json")
	_, _ = w.Write(openAPI) // a client that has left needs no answer
	return nil
}
