// Package reads_test tests barriers, state hashes and block time on whole clusters, in virtual time.
package reads_test

import (
	"context"
	"slices"
	"sync/atomic"
	"testing"
	"testing/synctest"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/lab/testbed"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/test/harness"
	"github.com/dbft/dbft/wire"
)

func TestMain(m *testing.M) { harness.Main(m) }

// cluster gives its nodes their applications as they are, and a clock and faulty links of their own.
type cluster struct {
	*harness.Cluster
	t       *testing.T
	members []member
	// lie, unless nil, changes what member 0 sends.
	lie func(*wire.Message)
}

type member struct {
	clockAhead atomic.Int64 // in nanoseconds
	// Frames from a peer are held until that time, and each takes lag more.
	heldUntil [7]atomic.Int64
	lag       atomic.Int64
}

func inCluster(t *testing.T, cfg testbed.Config, test func(c *cluster)) {
	synctest.Test(t, func(t *testing.T) {
		cfg.Network = testbed.Memory
		c := &cluster{Cluster: harness.New(t, cfg, testbed.Hooks{}), t: t, members: make([]member, cfg.N)}
		defer c.Stop(harness.Range(0, cfg.N)...) // before the folders go
		test(c)
	})
}

type networkWithClock struct {
	wire.Network
	*member
}

func (n networkWithClock) WallClock() chain.Time {
	return chain.Time(time.Now().Add(time.Duration(n.clockAhead.Load())).UnixMicro())
}

// start starts a member, or starts it anew.
func (c *cluster) start(i int, app dbft.App) *dbft.Node {
	c.t.Helper()
	c.Stop(i)
	cfg, m := c.Configs[i], &c.members[i]
	receive := func(peer int, msgs []wire.Message) {
		time.Sleep(time.Until(time.Unix(0, m.heldUntil[peer].Load())))
		time.Sleep(time.Duration(m.lag.Load()))
		for j := range msgs {
			if peer == 0 && c.lie != nil {
				c.lie(&msgs[j])
			}
		}
	}
	cfg.App, cfg.Network = app, networkWithClock{harness.Interceptor{Network: cfg.Network, OnReceive: receive}, m}
	node, err := dbft.Start(c.t.Context(), cfg)
	harness.Must(c.t, err)
	c.Nodes[i] = node
	return node
}

func (c *cluster) startAll(app func(i int) dbft.App) {
	for i := range c.Nodes {
		c.start(i, app(i))
	}
	harness.Must(c.t, c.AwaitLinks())
}

func noApp(int) dbft.App { return nil }

func (c *cluster) makeDurable() {
	for i := range c.Configs {
		c.Configs[i].Dir = c.t.TempDir()
	}
}

// cut holds up all that two members send each other.
func (c *cluster) cut(a, b int, d time.Duration) {
	c.members[a].heldUntil[b].Store(time.Now().Add(d).UnixNano())
	c.members[b].heldUntil[a].Store(time.Now().Add(d).UnixNano())
}

func (c *cluster) isolate(i int, d time.Duration) {
	for k := range c.Nodes {
		c.cut(i, k, d)
	}
}

func (c *cluster) within(d time.Duration) context.Context {
	ctx, cancel := context.WithTimeout(c.t.Context(), d)
	c.t.Cleanup(cancel)
	return ctx
}

func hasAlarm(st dbft.Status, kind string) bool {
	return slices.ContainsFunc(st.Alarms, func(a dbft.Alarm) bool { return a.Kind == kind })
}
