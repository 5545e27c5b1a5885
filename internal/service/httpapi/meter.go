package httpapi

import (
	"strconv"
	"sync"
	"time"

	"github.com/prometheus/client_golang/prometheus"
	"github.com/prometheus/client_golang/prometheus/collectors"
	"github.com/prometheus/client_golang/prometheus/promauto"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/service/httpapi/remote"
	"github.com/dbft/dbft/metrics"
)

// meter holds the metrics of the node, its process and its API.
type meter struct {
	registry             *prometheus.Registry
	requests             *prometheus.CounterVec
	results              *prometheus.CounterVec
	receiptTime          prometheus.Histogram
	connections, streams prometheus.Gauge

	mu    sync.Mutex
	total remote.Latency
}

func newMeter(node *dbft.Node) *meter {
	registry := prometheus.NewRegistry()
	registry.MustRegister(metrics.NewCollector(node), collectors.NewGoCollector(), collectors.NewProcessCollector(collectors.ProcessCollectorOpts{}))
	add := promauto.With(registry)
	m := &meter{
		registry: registry,
		requests: add.NewCounterVec(prometheus.CounterOpts{
			Name: "dbft_http_requests_total", Help: "Requests answered, by route and status.",
		}, []string{"route", "code"}),
		results: add.NewCounterVec(prometheus.CounterOpts{
			Name: "dbft_http_results_total", Help: "Committed transactions that were answered with a refusal, or without their result.",
		}, []string{"kind"}),
		receiptTime: add.NewHistogram(prometheus.HistogramOpts{
			Name: "dbft_http_receipt_duration_seconds", Help: "Time from a request to its receipts.",
			Buckets: prometheus.ExponentialBuckets(0.001, 2, 16),
		}),
		connections: add.NewGauge(prometheus.GaugeOpts{Name: "dbft_http_connections", Help: "Open connections."}),
		streams:     add.NewGauge(prometheus.GaugeOpts{Name: "dbft_http_streams", Help: "Open streams of blocks."}),
	}
	for _, kind := range []string{refusedKind, remote.NotKept, remote.NoRoom} {
		m.results.WithLabelValues(kind) // so that a rate sees the first
	}
	return m
}

// answered takes the route's pattern and never the path, which a client makes up.
func (m *meter) answered(pattern string, status int) {
	m.requests.WithLabelValues(pattern, strconv.Itoa(status)).Inc()
}

func (m *meter) committed(txs int, took time.Duration) {
	m.receiptTime.Observe(took.Seconds())
	m.mu.Lock()
	defer m.mu.Unlock()
	m.total.Count += uint64(txs)
	m.total.SumMS += float64(txs) * remote.Milliseconds(took)
}

const refusedKind = "refused"

func (m *meter) gave(outcomes []remote.Outcome) {
	for _, o := range outcomes {
		if o.Refused != "" {
			m.results.WithLabelValues(refusedKind).Inc()
		} else if o.NoResult != "" {
			m.results.WithLabelValues(o.NoResult).Inc()
		}
	}
}

func (m *meter) latency() remote.Latency {
	m.mu.Lock()
	defer m.mu.Unlock()
	return m.total
}
