package dbft_test

import (
	"sync/atomic"
	"testing"

	"github.com/asynkron/protoactor-go/actor"
	"go.opentelemetry.io/otel"
	"go.opentelemetry.io/otel/metric"
	"go.opentelemetry.io/otel/metric/noop"

	"github.com/dbft/dbft"
)

// countingMeter counts the callbacks that are registered, since protoactor removes none.
type countingMeter struct {
	noop.Meter
	callbacks atomic.Int32
}

func (m *countingMeter) RegisterCallback(metric.Callback, ...metric.Observable) (metric.Registration, error) {
	m.callbacks.Add(1)
	return noop.Registration{}, nil
}

type oneMeter struct {
	noop.MeterProvider
	meter metric.Meter
}

func (p oneMeter) Meter(string, ...metric.MeterOption) metric.Meter { return p.meter }

func TestHeightsLeaveNothingInTheMetricsProvider(t *testing.T) {
	meter := new(countingMeter)
	otel.SetMeterProvider(oneMeter{meter: meter}) // protoactor uses the global one
	root := quietSystem(actor.WithMetricProviders(otel.GetMeterProvider())).Root
	pid := root.Spawn(dbft.Props(loneConfig(t)))
	for range 5 {
		must(t, ask[dbft.Committed](t, root, pid, &dbft.Submit{Txs: numbered("tx", 1)}).Err)
	}
	if must(t, root.StopFuture(pid).Wait()); meter.callbacks.Load() != 1 {
		t.Errorf("%d actors are registered, and only the node's own should be", meter.callbacks.Load())
	}
}
