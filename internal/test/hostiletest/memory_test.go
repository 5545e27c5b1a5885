package hostiletest

import (
	"fmt"
	"runtime"
	"runtime/metrics"
	"testing"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/lab/faulty"
	"github.com/dbft/dbft/internal/node/replica"
	"github.com/dbft/dbft/wire"
)

// The tests of this file measure the heap of the whole process, so none is parallel.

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
	done func(c *cluster) uint64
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
	flood = siege{faulty.Flood, lightLoad, func(c *cluster) uint64 {
		return c.sumOverFaulty(func(m dbft.MemberStatus) uint64 { return m.Link.BytesReceived }) / uint64(len(c.Nodes))
	}, trafficPerNode, string(replica.OutsideWindow), true}

	greed = siege{faulty.Greedy, lightLoad, func(c *cluster) uint64 {
		return c.sumOverFaulty(func(m dbft.MemberStatus) uint64 { return m.Link.BytesSent }) / uint64(len(c.Nodes))
	}, trafficPerNode, "link is up", false}

	// One member's batches fill its backlog, and it cuts the deaf members off.
	deafness = siege{faulty.Deaf, load{calls: 4, txs: 4, size: 64 << 10}, func(c *cluster) uint64 {
		return c.blamed(replica.NotReading) / uint64(c.faults)
	}, 1, string(replica.NotReading), true}

	churn = siege{faulty.Reconnect, lightLoad, func(c *cluster) (sessions uint64) {
		c.taps[c.faults].with(func(t *tap) { sessions = uint64(t.sessions[0]) })
		return sessions
	}, 6, "link is down", false}

	sieges = []siege{flood, greed, deafness, churn}
)

// begin starts the attack, on a chain whose first blocks are worth asking for.
func (s siege) begin(tb testing.TB, n int, options ...option) (*cluster, []*client) {
	c := start(tb, n, s.behavior, options...)
	first := c.submitTo(c.faults, c.faults+1, load{calls: 1, txs: 1, size: 32 << 10})
	c.awaitCommits(first, 8)
	c.finish(first)
	return c, append(c.submitTo(c.faults, c.faults+1, s.load), c.submitTo(c.faults+1, n, lightLoad)...)
}

// levelsOff gives dose after dose until one leaves the heap about as it was. Queues and
// tables may fill up on the way, but only a leak grows with every dose. Transactions
// must commit meanwhile.
func (s siege) levelsOff(c *cluster, clients []*client) error {
	const maxDoses = 4
	var floors []int64
	for i := range maxDoses {
		target := s.done(c) + s.dose
		c.await("the attack to go on", func() bool { return s.done(c) >= target })
		floors = append(floors, heapFloor()/mib)
		c.awaitCommits(clients, 3)
		if i > 0 && floors[i]-floors[i-1] <= int64(len(c.Nodes)*slackPerNode/mib) {
			c.tb.Logf("the heap after each dose: %v MiB", floors)
			return nil
		}
	}
	return fmt.Errorf("the heap grows with each dose: %v MiB", floors)
}

func shortHistory(_ int, cfg *dbft.Config) { cfg.History = 8 * mib }

func TestMemoryLevelsOffUnderSiege(t *testing.T) {
	for _, s := range sieges {
		t.Run(string(s.behavior), func(t *testing.T) {
			atEachSize(t, func(t *testing.T, n int) {
				if testing.Short() && s.behavior != faulty.Reconnect || n > 4 && s.heavy && !*longFlag {
					t.Skip("moves hundreds of megabytes: needs no -short, and -long at n=7")
				}
				c, clients := s.begin(t, n, shortHistory)
				if err := s.levelsOff(c, clients); err != nil {
					t.Error(err)
				}
				c.finish(clients)
				c.logs.checkRate(t, s.logged)
			})
		})
	}
}

func TestNodesThatKeepTheFloodAreCaught(t *testing.T) {
	if testing.Short() {
		t.Skip("moves a hundred megabytes")
	}
	c, clients := flood.begin(t, 4, shortHistory)
	for _, leaky := range c.taps[c.faults:] {
		leaky.with(func(t *tap) { t.hoard = [][]wire.Message{} })
	}
	if flood.levelsOff(c, clients) == nil {
		t.Error("the leak went unnoticed")
	}
}
