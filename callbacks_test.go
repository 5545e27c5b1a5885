package dbft_test

import (
	"context"
	"errors"
	"fmt"
	"log/slog"
	"runtime"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/lab/testbed"
	"github.com/dbft/dbft/internal/test/harness"
	"github.com/dbft/dbft/wire"
)

// withEachCrash runs a test in virtual time, once for each way of not returning.
func withEachCrash(t *testing.T, test func(t *testing.T, crash func())) {
	for name, crash := range map[string]func(){"panic": func() { panic("planted") }, "Goexit": runtime.Goexit} {
		t.Run(name, func(t *testing.T) { synctest.Test(t, func(t *testing.T) { test(t, crash) }) })
	}
}

// crashingOn returns a predicate that accepts all but one input.
func crashingOn(poison string, crash func()) func([]byte) bool {
	return func(data []byte) bool {
		if string(data) == poison {
			crash()
		}
		return true
	}
}

// handlerFunc is a slog.Handler that takes every line.
type handlerFunc func(slog.Record)

func (handlerFunc) Enabled(context.Context, slog.Level) bool        { return true }
func (f handlerFunc) Handle(_ context.Context, r slog.Record) error { f(r); return nil }
func (f handlerFunc) WithAttrs([]slog.Attr) slog.Handler            { return f }
func (f handlerFunc) WithGroup(string) slog.Handler                 { return f }

type lines struct {
	mu  sync.Mutex
	all []string
}

func (l *lines) logger() *slog.Logger { return slog.New(slog.NewTextHandler(l, nil)) }

func (l *lines) Write(line []byte) (int, error) {
	l.mu.Lock()
	defer l.mu.Unlock()
	l.all = append(l.all, string(line))
	return len(line), nil
}

func (l *lines) with(text string) []string {
	l.mu.Lock()
	defer l.mu.Unlock()
	return slices.DeleteFunc(slices.Clone(l.all), func(line string) bool { return !strings.Contains(line, text) })
}

// loneConfig describes the only member of a cluster.
func loneConfig(t *testing.T) dbft.Config {
	configs, err := testbed.NodeConfigs(testbed.Config{N: 1, Network: testbed.Memory})
	must(t, err)
	return configs[0]
}

func mustStartNode(t *testing.T, cfg dbft.Config) *dbft.Node {
	t.Helper()
	node, err := dbft.Start(t.Context(), cfg)
	must(t, err)
	t.Cleanup(func() { _ = node.Close() })
	return node
}

func wantError(t *testing.T, err, kind error, text string) {
	t.Helper()
	if !errors.Is(err, kind) || !strings.Contains(err.Error(), text) {
		t.Errorf("want %q with %q, got %v", kind, text, err)
	}
}

func wantAlarm(t *testing.T, node *dbft.Node, kind, text string) dbft.Status {
	t.Helper()
	st := node.Status()
	if len(st.Alarms) != 1 || st.Alarms[0].Kind != kind || !strings.Contains(st.Alarms[0].Text, text) {
		t.Errorf("want the alarm %s with %q, got %+v", kind, text, st.Alarms)
	}
	return st
}

func wantWell(t *testing.T, node *dbft.Node) {
	t.Helper()
	if st := node.Status(); !st.Ready || len(st.Alarms) > 0 {
		t.Errorf("ready: %v, with the alarms %+v", st.Ready, st.Alarms)
	}
}

func TestPredicatesPanicIsARefusalThatIsCountedAndSeldomLogged(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log lines
		cfg, tooShort := loneConfig(t), func(data []byte) bool { return data[3] != 0 }
		cfg.Valid, cfg.ValidValue, cfg.Logger = tooShort, tooShort, log.logger()
		node := mustStartNode(t, cfg)
		for range 15 {
			_, err := node.Submit(t.Context(), []byte("a"))
			wantError(t, err, dbft.ErrInvalid, "transaction")
			time.Sleep(time.Second)
		}
		_, err := node.Propose(t.Context(), 1, []byte("a"))
		wantError(t, err, dbft.ErrInvalid, "value")
		ofValid := log.with("Valid panicked: runtime error: index out of range")
		if len(ofValid) != 2 || !strings.Contains(ofValid[0], "callbacks_test.go") || len(log.with("ValidValue panicked")) != 1 {
			t.Errorf("the log is %q", log.with(""))
		}
		if _, err := node.Submit(t.Context(), []byte("long enough")); err != nil || node.Status().Panics != 16 {
			t.Errorf("%v after %d panics", err, node.Status().Panics)
		}
	})
}

func TestValidsCrashOnAPeersBatchIsARefusal(t *testing.T) {
	withEachCrash(t, func(t *testing.T, crash func()) {
		c := harness.StartInMemory(t, 4, harness.Durable(t), func(i int, cfg *dbft.Config) {
			if i > 0 {
				cfg.Valid = crashingOn("poison", crash)
			}
		})
		c.Faulty = 1
		c.Stop(2, 3) // so that the batch stays open, and comes again after the restart
		pending, err := c.Nodes[0].Enqueue(t.Context(), dbft.Tx{Data: []byte("poison")})
		must(t, err)
		hasCrashed := func(st dbft.Status) bool { return st.Panics > 0 }
		c.Restart(2)
		c.AwaitStatus(1, "Valid has crashed", hasCrashed)
		c.Restart(1)
		c.Restart(3)
		_, err = pending.Wait(patient(t))
		wantError(t, err, dbft.ErrInvalid, "differs")
		for i := range c.Nodes {
			c.Commit(i, "good")
		}
	})
}

func TestValidValuesCrashOnAPeersValueIsARefusal(t *testing.T) {
	withEachCrash(t, func(t *testing.T, crash func()) {
		c := harness.StartInMemory(t, 4, func(i int, cfg *dbft.Config) {
			if i > 0 {
				cfg.ValidValue = crashingOn("0", crash)
			}
		})
		c.Faulty = 1
		go func() { _, _ = c.Nodes[0].ProposeFirst(t.Context(), 1, []byte("0")) }()
		time.Sleep(time.Second)
		decided := harness.AtOnce(t, c.Nodes[1:], func(_ int, node *dbft.Node) ([]byte, error) {
			return node.ProposeFirst(patient(t), 1, []byte("good"))
		})
		if time.Sleep(time.Second); string(decided[0]) != "good" || c.Nodes[1].Status().Panics != 1 {
			t.Errorf("%q after %d panics", decided, c.Nodes[1].Status().Panics)
		}
	})
}

func TestDefaultStandsInForTimeoutsThatCrash(t *testing.T) {
	withEachCrash(t, func(t *testing.T, crash func()) {
		c := harness.StartInMemory(t, 4, func(_ int, cfg *dbft.Config) {
			cfg.Timeouts = func(int) time.Duration { crash(); return time.Hour }
		})
		c.Stop(3)
		if c.Commit(0, "tx"); c.Nodes[0].Status().Panics == 0 {
			t.Error("no crash was counted")
		}
	})
}

func TestApplysCrashStopsTheNodeWithoutAReceipt(t *testing.T) {
	withEachCrash(t, func(t *testing.T, crash func()) {
		cfg := loneConfig(t)
		cfg.App = harness.App{Do: func(*dbft.Block) error { crash(); return nil }}
		node := mustStartNode(t, cfg)
		_, err := node.Submit(patient(t), []byte("tx"))
		wantError(t, err, dbft.ErrClosed, "applying block 1")
		wantError(t, node.Close(), dbft.ErrClosed, "callbacks_test.go")
	})
}

type crashingApp struct {
	dbft.App
	crash func()
}

func (a crashingApp) Applied() uint64 { a.crash(); return 0 }

func TestAppliedsCrashFailsStart(t *testing.T) {
	withEachCrash(t, func(t *testing.T, crash func()) {
		cfg := loneConfig(t)
		cfg.App = crashingApp{crash: crash}
		_, err := dbft.Start(t.Context(), cfg)
		wantError(t, err, dbft.ErrConfig, "App.Applied")
	})
}

func TestTypedNilFailsStart(t *testing.T) {
	for want, spoil := range map[string]func(*dbft.Config){
		"App is a nil *harness.App":             func(cfg *dbft.Config) { cfg.App = (*harness.App)(nil) },
		"Network is a nil *harness.Interceptor": func(cfg *dbft.Config) { cfg.Network = (*harness.Interceptor)(nil) },
		"Logger has a nil handler":              func(cfg *dbft.Config) { cfg.Logger = slog.New(handlerFunc(nil)) },
		"a nil handler":                         func(cfg *dbft.Config) { cfg.Logger = new(slog.Logger) },
	} {
		cfg := loneConfig(t)
		spoil(&cfg)
		_, err := dbft.Start(t.Context(), cfg)
		wantError(t, err, dbft.ErrConfig, want)
	}
}

// hookedNetwork calls a hook before each of its methods and its endpoint's.
type hookedNetwork struct {
	wire.Network
	wire.Endpoint
	before func(method string)
}

func (n hookedNetwork) Join(cfg wire.Config, h wire.Handler) (_ wire.Endpoint, err error) {
	n.before("Join")
	n.Endpoint, err = n.Network.Join(cfg, h)
	return n, err
}

func (n hookedNetwork) Send(peer int, msgs []wire.Message) {
	n.before("Send")
	n.Endpoint.Send(peer, msgs)
}

func (n hookedNetwork) Drain(ctx context.Context, peer int) error {
	n.before("Drain")
	return n.Endpoint.Drain(ctx, peer)
}

func (n hookedNetwork) Stats(peer int) wire.Stats {
	n.before("Stats")
	return n.Endpoint.Stats(peer)
}

func (n hookedNetwork) Close() error {
	defer n.before("Close")
	return n.Endpoint.Close()
}

func TestNetworksCrashStopsTheNodeWithItsStack(t *testing.T) {
	for _, method := range []string{"Join", "Send", "Drain", "Stats", "Close"} {
		t.Run(method, func(t *testing.T) {
			withEachCrash(t, func(t *testing.T, crash func()) {
				c := harness.New(t, testbed.Config{N: 4, Network: testbed.Memory}, testbed.Hooks{}).Start(1, 2)
				cfg := c.Configs[0]
				cfg.Network = hookedNetwork{Network: cfg.Network, before: func(called string) {
					if called == method {
						crash()
					}
				}}
				node, err := dbft.Start(t.Context(), cfg)
				if err == nil {
					for _, tx := range numbered("for a late member to fetch", 30) {
						_, _ = node.Submit(t.Context(), tx.Data)
					}
					c.Stop(1)
					c.Start(3)
					go node.Status()
					time.Sleep(10 * time.Second)
					err = node.Close()
				}
				if err == nil || !strings.Contains(err.Error(), "hookedNetwork."+method) {
					t.Errorf("got %v", err)
				}
			})
		})
	}
}

func TestLoggersCrashLosesOnlyItsLine(t *testing.T) {
	withEachCrash(t, func(t *testing.T, crash func()) {
		c := harness.StartInMemory(t, 4, func(_ int, cfg *dbft.Config) {
			cfg.Logger = slog.New(handlerFunc(func(slog.Record) { crash() }))
		})
		if c.Commit(0, "tx"); c.Nodes[0].Status().Panics == 0 {
			t.Error("no crash was counted")
		}
	})
}

func TestStuckLoggerHoldsUpNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		c := harness.StartInMemory(t, 4, func(_ int, cfg *dbft.Config) {
			cfg.Logger = slog.New(handlerFunc(func(slog.Record) { <-t.Context().Done() }))
		})
		c.Commit(0, "tx")
		wantWell(t, c.Nodes[0])
	})
}

func TestCallbacksMayCallTheNodeAndKeepTheirBytes(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var node atomic.Pointer[dbft.Node]
		var kept sync.Map
		reenter := func(data []byte) bool {
			if n := node.Load(); n != nil {
				_, _ = n.Block(n.Status().Height)
			}
			_ = append(data, "harmless"...)
			kept.Store(&data, string(data))
			return true
		}
		c := harness.StartInMemory(t, 4, func(i int, cfg *dbft.Config) {
			if i == 1 {
				cfg.Valid, cfg.ValidValue = reenter, reenter
				cfg.Timeouts = func(round int) time.Duration { reenter(nil); return time.Duration(round) }
				cfg.Logger = slog.New(handlerFunc(func(slog.Record) { reenter(nil) }))
				cfg.App = harness.App{Do: func(b *dbft.Block) (err error) {
					if len(b.Txs) > 0 && reenter(b.Txs[0]) && string(b.Txs[0]) == "cause" {
						_, err = node.Load().Enqueue(t.Context(), dbft.Tx{Data: []byte("effect")})
					}
					return err
				}}
			}
		})
		node.Store(c.Nodes[1])
		c.Stop(3)
		c.CommitAll(0, numbered("tx", 20)...)
		c.Commit(0, "cause")
		harness.AtOnce(t, c.Nodes[:3], func(i int, n *dbft.Node) ([]byte, error) {
			return n.Propose(patient(t), 1, fmt.Append(nil, "value ", i))
		})
		if txs := c.Log(1, 22).Txs(); txs[21] != "effect" {
			t.Errorf("the log is %q", txs)
		}
		for data, was := range kept.Range {
			if is := string(*data.(*[]byte)); is != was {
				t.Errorf("%q has become %q", was, is)
			}
		}
	})
}

func TestStuckCallbackIsNamedUntilItReturns(t *testing.T) {
	for text, plant := range map[string]func(cfg *dbft.Config, hang func()){
		"App.Apply has not returned for 1": func(cfg *dbft.Config, hang func()) {
			cfg.App = harness.App{Do: func(*dbft.Block) error { hang(); return nil }}
		},
		"Valid has not returned": func(cfg *dbft.Config, hang func()) { cfg.Valid = crashingOn("tx", hang) },
		"Timeouts has not returned": func(cfg *dbft.Config, hang func()) {
			cfg.Timeouts = func(int) time.Duration { hang(); return 0 }
		},
		"Send has not returned": func(cfg *dbft.Config, hang func()) {
			cfg.Network = harness.Interceptor{Network: cfg.Network, OnSend: func(int, wire.Message) bool { hang(); return false }}
		},
	} {
		synctest.Test(t, func(t *testing.T) {
			stuck, release := context.WithCancel(t.Context())
			c := harness.StartInMemory(t, 4, func(i int, cfg *dbft.Config) {
				if i == 0 {
					plant(cfg, func() { <-stuck.Done() })
				}
			})
			c.Stop(3)
			var client sync.WaitGroup
			client.Go(func() { c.Commit(0, "tx") })
			time.Sleep(15 * time.Second)
			if st := wantAlarm(t, c.Nodes[0], "app-stuck", text); st.Ready || !strings.Contains(st.Waiting, "at height ") {
				t.Errorf("ready: %v, and waiting for %q", st.Ready, st.Waiting)
			}
			release()
			client.Wait()
			synctest.Wait()
			wantWell(t, c.Nodes[0])
		})
	}
}

func TestSlowCallbacksRaiseNoAlarm(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		var log lines
		cfg := loneConfig(t)
		cfg.Logger, cfg.App = log.logger(), harness.App{Do: func(*dbft.Block) error { time.Sleep(3 * time.Second); return nil }}
		cfg.Valid = func([]byte) bool { time.Sleep(time.Second); return true }
		node := mustStartNode(t, cfg)
		harness.AtOnce(t, harness.Range(1, 9), func(_, count int) ([]dbft.Receipt, error) {
			pending, err := node.Enqueue(t.Context(), numbered("tx", count)...)
			if err != nil {
				return nil, err
			}
			return pending.Wait(t.Context())
		})
		if alarms := log.with("alarm"); len(alarms) > 0 {
			t.Errorf("the log has %q", alarms)
		}
	})
}

func TestCloseLeavesTheClusterAndThenWaitsForAStuckCallback(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		app, open := harness.Gate(t)
		c := harness.StartInMemory(t, 4, func(i int, cfg *dbft.Config) {
			if i == 0 {
				cfg.App, cfg.Valid = app, crashingOn("poison", func() { _ = app.Do(nil) })
			}
		})
		node := c.Nodes[0]
		c.Commit(1, "poison")
		go node.Close()
		time.Sleep(10 * time.Second)
		_, err := node.Submit(t.Context(), []byte("tx"))
		wantError(t, err, dbft.ErrClosed, "")
		if st := node.Status(); len(st.Alarms) == 0 || c.Nodes[1].Status().Members[0].Linked {
			t.Errorf("the node has no alarm, or still has a link: %+v", st)
		}
		select {
		case <-node.Done():
			t.Error("the node is done while its callbacks run")
		default:
		}
		open()
		must(t, node.Close())
	})
}

func TestEndedContextChangesNothing(t *testing.T) {
	ended, cancel := context.WithCancel(t.Context())
	cancel()
	cluster, err := dbft.StartLocal(t.Context(), 1)
	must(t, err)
	defer cluster.Close()
	node := cluster.Nodes[0]
	_, err = node.Submit(ended, []byte("submitted"))
	wantError(t, err, context.Canceled, "")
	wantError(t, cluster.Restart(ended, 0), context.Canceled, "")
	pending, err := node.Enqueue(ended, dbft.Tx{Data: []byte("enqueued")}) // only a try that does not wait
	must(t, err)
	if _, err = pending.Wait(patient(t)); err != nil || node.Status().Txs != 1 {
		t.Errorf("%v, with %d transactions in the log", err, node.Status().Txs)
	}
}

func TestStartLocalClosesItsNodesIfAnOptionPanics(t *testing.T) {
	var closed atomic.Bool
	defer func() {
		if recover() == nil || !closed.Load() {
			t.Error("the panic is lost, or the first node still runs")
		}
	}()
	_, _ = dbft.StartLocal(t.Context(), 2, func(i int, cfg *dbft.Config) {
		if i == 1 {
			panic("planted")
		}
		cfg.Network = hookedNetwork{Network: cfg.Network, before: func(method string) { closed.CompareAndSwap(false, method == "Close") }}
	})
}

func TestClosedNodeCallsNoPredicate(t *testing.T) {
	cfg := loneConfig(t)
	cfg.Valid = func([]byte) bool { t.Error("a predicate runs after Close"); return false }
	cfg.ValidValue = cfg.Valid
	node := mustStartNode(t, cfg)
	must(t, node.Close())
	_, err := node.Submit(t.Context(), []byte("tx"))
	wantError(t, err, dbft.ErrClosed, "")
	_, err = node.Propose(t.Context(), 1, []byte("value"))
	wantError(t, err, dbft.ErrClosed, "")
}
