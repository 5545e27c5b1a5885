package reads_test

import (
	"bytes"
	"crypto/sha256"
	"errors"
	"fmt"
	"io"
	"maps"
	"slices"
	"strings"
	"sync/atomic"
	"testing"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/lab/testbed"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/test/harness"
	"github.com/dbft/dbft/wire"
)

// payroll folds all transactions into a digest. For "pay" it goes through a map of staff.
type payroll struct {
	// isCareless has it take them in the map's order.
	isCareless bool
	every      uint64 // heights between two hashes, or 0
	slow       time.Duration

	height   uint64
	state    dbft.StateHash
	restored atomic.Bool
}

func (p *payroll) Applied() uint64 { return p.height }

func (p *payroll) Apply(b *dbft.Block) error {
	time.Sleep(p.slow)
	for _, tx := range b.Txs {
		if p.fold(tx); string(tx) == "pay" {
			p.pay()
		}
	}
	p.height = b.Height
	return nil
}

func (p *payroll) fold(data []byte) { p.state = sha256.Sum256(append(p.state[:], data...)) }

func (p *payroll) pay() {
	staff := make(map[string]bool)
	for i := range 200 {
		staff[fmt.Sprint("employee ", i)] = true
	}
	names := slices.Collect(maps.Keys(staff))
	if !p.isCareless {
		slices.Sort(names)
	}
	p.fold([]byte(strings.Join(names, ",")))
}

func (p *payroll) StateHash() dbft.StateHash {
	if p.every > 0 && p.height%p.every != 0 {
		return dbft.StateHash{}
	}
	return p.state
}

func (p *payroll) Snapshot() func(io.Writer) error {
	state := p.state
	return func(w io.Writer) error {
		_, err := w.Write(state[:])
		return err
	}
}

func (p *payroll) Restore(height uint64, state io.Reader) error {
	p.height = height
	p.restored.Store(true)
	_, err := io.ReadFull(state, p.state[:])
	return err
}

func (c *cluster) awaitDivergence(i int, height uint64) {
	c.t.Helper()
	from := fmt.Sprintf("from height %d on", height)
	st := c.AwaitStatus(i, "it differs "+from, func(st dbft.Status) bool { return st.DivergedAt == height && strings.Contains(st.Waiting, from) })
	if st.Ready || !hasAlarm(st, "state-differs") {
		c.t.Errorf("%+v", st)
	}
	_, barrierErr := c.Nodes[i].Barrier(c.within(time.Minute))
	_, submitErr := c.Nodes[i].Submit(c.within(time.Minute), []byte("tx"))
	for _, err := range []error{barrierErr, submitErr, c.Nodes[i].WaitReady(c.within(time.Minute))} {
		if !errors.Is(err, dbft.ErrDiverged) || !strings.Contains(err.Error(), from) {
			c.t.Errorf("got %v", err)
		}
	}
}

func (c *cluster) expectTrusted(members ...int) {
	c.t.Helper()
	for _, i := range members {
		c.Commit(i, "tx")
		time.Sleep(time.Second)
		if _, err := c.Nodes[i].Barrier(harness.Patient(c.t)); err != nil || hasAlarm(c.Nodes[i].Status(), "state-differs") {
			c.t.Errorf("node %d: %v", i, err)
		}
	}
}

func TestMemberThatIteratesOverAMapStopsServingAndGoesOnVoting(t *testing.T) {
	for name, slow := range map[string][2]time.Duration{"in step": {}, "it is last": {time.Second, 0}, "it is first": {0, time.Second}} {
		t.Run(name, func(t *testing.T) {
			inCluster(t, testbed.Config{N: 4, Delay: 5 * time.Millisecond}, func(c *cluster) {
				c.startAll(func(i int) dbft.App { return &payroll{isCareless: i == 0, slow: slow[min(i, 1)]} })
				c.Commit(0, "before")
				height := c.Commit(1, "pay").Height
				c.Commit(1, "after")
				c.awaitDivergence(0, height)
				c.Stop(3)
				c.expectTrusted(1, 2)
			})
		})
	}
}

func TestOneOfThreeDoesNotStopTheOtherTwo(t *testing.T) {
	inCluster(t, testbed.Config{N: 3}, func(c *cluster) {
		c.startAll(func(i int) dbft.App { return &payroll{isCareless: i == 0} })
		c.awaitDivergence(0, c.Commit(1, "pay").Height)
		c.expectTrusted(1, 2)
	})
}

func TestNobodyStopsIfAllDiffer(t *testing.T) {
	inCluster(t, testbed.Config{N: 4}, func(c *cluster) {
		c.startAll(func(int) dbft.App { return &payroll{isCareless: true} })
		c.Commit(1, "pay")
		for i := range c.Nodes {
			c.AwaitStatus(i, "it says so", func(st dbft.Status) bool { return st.Ready && hasAlarm(st, "states-scattered") })
		}
		c.expectTrusted(0, 1, 2, 3)
	})
}

func TestLiarStopsNobody(t *testing.T) {
	inCluster(t, testbed.Config{N: 4}, func(c *cluster) {
		c.lie = func(m *wire.Message) {
			if m.Kind == message.State {
				m.Digest = [32]byte{1}
			}
		}
		c.startAll(func(int) dbft.App { return new(payroll) })
		c.expectTrusted(1, 2, 3)
		if alarms := c.Nodes[1].Status().Alarms; len(alarms) > 0 {
			c.t.Error(alarms)
		}
	})
}

func TestRestartDoesNotMakeAWrongStateTrusted(t *testing.T) {
	inCluster(t, testbed.Config{N: 4, Delay: 5 * time.Millisecond}, func(c *cluster) {
		c.makeDurable()
		apps := []*payroll{{isCareless: true}, {}, {}, {}}
		c.startAll(func(i int) dbft.App { return apps[i] })
		c.awaitDivergence(0, c.Commit(1, "pay").Height)
		c.Commit(1, "later")
		c.Stop(0)
		if _, err := c.start(0, apps[0]).Barrier(harness.Patient(c.t)); !errors.Is(err, dbft.ErrDiverged) {
			c.t.Errorf("the first barrier after the restart gives %v", err)
		}
	})
}

// The hashes are sparse, so the member has snapshots of a wrong state from before one shows it.
func TestEmptiedApplicationGetsAGoodStateOnAPrunedChain(t *testing.T) {
	const every = 16
	inCluster(t, testbed.Config{N: 4}, func(c *cluster) {
		c.makeDurable()
		for i := range c.Configs {
			c.Configs[i].Retain = 256 << 10
		}
		c.startAll(func(i int) dbft.App { return &payroll{isCareless: i == 0, every: every} })
		var height uint64
		for c.Nodes[0].Status().FirstHeight == 1 || height%every != 1 {
			if height = c.Commit(1, string(bytes.Repeat([]byte{'.'}, 64<<10))).Height; height > 30*every {
				c.t.Fatal("nothing is pruned")
			}
		}
		for c.Commit(1, "pay"); c.Nodes[0].Status().DivergedAt == 0; {
			c.Commit(1, string(bytes.Repeat([]byte{'.'}, 16<<10)))
		}
		c.awaitDivergence(0, height-1+every)
		time.Sleep(time.Second)

		mended := &payroll{every: every}
		c.start(0, mended)
		for range every {
			c.Commit(0, "tx")
		}
		if c.expectTrusted(0); !mended.restored.Load() {
			c.t.Error("the application was not restored")
		}
	})
}
