package test

import (
	"flag"
	"fmt"
	"log/slog"
	"regexp"
	"runtime"
	"runtime/metrics"
	"slices"
	"strings"
	"sync"
	"sync/atomic"
	"testing"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/lab/faulty"
	"github.com/dbft/dbft/internal/lab/testbed"
	"github.com/dbft/dbft/internal/node/replica"
	"github.com/dbft/dbft/internal/test/harness"
	"github.com/dbft/dbft/wire"
)

// The tests of this file measure the heap of the whole process, so none is parallel.

var longFlag = flag.Bool("long", false, "run the heaviest attacks at n=7 too")

const mib = 1 << 20

// liveHeap is what the last collection found in use.
func liveHeap() int64 {
	sample := []metrics.Sample{{Name: "/gc/heap/live:bytes"}}
	metrics.Read(sample)
	return int64(sample[0].Value.Uint64())
}

// heapFloor is the least of several readings. Queues fill and drain, but a leak raises it.
func heapFloor() int64 {
	floor := int64(1 << 62)
	for range 5 {
		runtime.GC()
		floor = min(floor, liveHeap())
		time.Sleep(20 * time.Millisecond)
	}
	return floor
}

// siege is an attack on a node's memory. It is measured out by what it has done,
// not by time, so a slow machine takes as much of it as a fast one.
type siege struct {
	behavior faulty.Behavior
	load     load
	// done counts what the attack has done. A dose is enough of that for a leak to show.
	done func(c *besieged) uint64
	dose uint64
	// logged is part of a line that the correct nodes must log.
	logged string
	heavy  bool
}

// A dose of traffic is three times the growth that is put down to chance.
const (
	slackPerNode   = 4 * mib
	trafficPerNode = 3 * slackPerNode
)

var (
	flood = siege{faulty.Flood, lightLoad, func(c *besieged) uint64 {
		return c.sumOverFaulty(func(m dbft.MemberStatus) uint64 { return m.Link.BytesReceived }) / uint64(len(c.Nodes))
	}, trafficPerNode, string(replica.OutsideWindow), true}

	greed = siege{faulty.Greedy, lightLoad, func(c *besieged) uint64 {
		return c.sumOverFaulty(func(m dbft.MemberStatus) uint64 { return m.Link.BytesSent }) / uint64(len(c.Nodes))
	}, trafficPerNode, "link is up", false}

	// One member's batches fill its backlog, and it cuts the deaf members off.
	deafness = siege{faulty.Deaf, load{calls: 4, txs: 4, size: 64 << 10}, func(c *besieged) uint64 {
		return c.blamed(replica.NotReading) / uint64(c.Faulty)
	}, 1, string(replica.NotReading), true}

	churn = siege{faulty.Reconnect, lightLoad, func(c *besieged) uint64 { return c.sessions.Load() }, 6, "link is down", false}

	sieges = []siege{flood, greed, deafness, churn}
)

// besieged is a cluster under a siege.
type besieged struct {
	*cluster
	began time.Time
	log   harness.Output
	// sessions counts those of member 0 with the last member.
	sessions atomic.Uint64
}

// begin starts the attack, on a chain whose first blocks are worth asking for.
func (s siege) begin(t testing.TB, n int, network string, options ...harness.Option) *besieged {
	c, cfg := &besieged{began: time.Now()}, withFaulty(n, s.behavior)
	cfg.Network = network
	c.cluster = start(t, cfg, append(options, func(i int, node *dbft.Config) {
		if i >= cfg.Faulty {
			node.Logger = slog.New(slog.NewTextHandler(&c.log, nil)).With("observer", i)
			node.Network = harness.Interceptor{Network: node.Network, OnUp: func(peer int) {
				if i == n-1 && peer == 0 {
					c.sessions.Add(1)
				}
			}}
		}
	})...)
	first := c.Faulty
	c.submit(load{calls: 1, txs: 1, size: 32 << 10}, first)
	c.awaitCommits(8, first)
	c.finish(first)
	c.submit(s.load, first)
	c.submit(lightLoad, c.all[first+1:]...)
	return c
}

var timeAndCause = regexp.MustCompile(`(?m)^time=\S+| cause=("(\\.|[^"])*"|\S+)`)

// checkLog demands that some line has the text, and that none came more than once in ten seconds.
func (c *besieged) checkLog(text string) {
	log, counts := c.log.String(), make(map[string]int)
	if !strings.Contains(log, text) {
		c.t.Errorf("no line has %q:\n%s", text, log)
	}
	elapsed := time.Since(c.began)
	for line := range strings.Lines(timeAndCause.ReplaceAllString(log, "")) {
		if counts[line]++; counts[line] == 2+int(elapsed/(10*time.Second)) {
			c.t.Errorf("logged %d times or more in %v: %s", counts[line], elapsed, line)
		}
	}
}

// levelsOff gives dose after dose until one leaves the heap about as it was. Queues and
// tables may fill up on the way, but only a leak grows with every dose. Transactions
// must commit meanwhile.
func (s siege) levelsOff(c *besieged) error {
	const maxDoses = 4
	var floors []int64
	for i := range maxDoses {
		target := s.done(c) + s.dose
		c.Await("the attack goes on", func() bool { return s.done(c) >= target })
		floors = append(floors, heapFloor()/mib)
		c.awaitCommits(3, c.correct()...)
		if i > 0 && floors[i]-floors[i-1] <= int64(len(c.Nodes)*slackPerNode/mib) {
			c.t.Logf("the heap after each dose: %v MiB", floors)
			return nil
		}
	}
	return fmt.Errorf("the heap grows with each dose: %v MiB", floors)
}

func shortHistory(_ int, cfg *dbft.Config) { cfg.History = 8 * mib }

func TestMemoryLevelsOffUnderSiege(t *testing.T) {
	for _, s := range sieges {
		t.Run(string(s.behavior), func(t *testing.T) {
			harness.AtEachSize(t, func(t *testing.T, n int) {
				if testing.Short() && s.behavior != faulty.Reconnect || n > 4 && s.heavy && !*longFlag {
					t.Skip("moves hundreds of megabytes: needs no -short, and -long at n=7")
				}
				c := s.begin(t, n, testbed.QUIC, shortHistory)
				if err := s.levelsOff(c); err != nil {
					t.Error(err)
				}
				c.finish(c.correct()...)
				c.checkLog(s.logged)
			})
		})
	}
}

func TestNodesThatKeepTheFloodAreCaught(t *testing.T) {
	if testing.Short() {
		t.Skip("moves a hundred megabytes")
	}
	var mu sync.Mutex
	var kept [][]wire.Message
	c := flood.begin(t, 4, testbed.Memory, shortHistory, func(i int, cfg *dbft.Config) {
		if i > 0 {
			cfg.Network = harness.Interceptor{Network: cfg.Network, OnReceive: func(_ int, msgs []wire.Message) {
				mu.Lock()
				defer mu.Unlock()
				kept = append(kept, slices.Clone(msgs))
			}}
		}
	})
	if flood.levelsOff(c) == nil {
		t.Error("the leak went unnoticed")
	}
}
