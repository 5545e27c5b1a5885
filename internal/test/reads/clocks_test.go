package reads_test

import (
	"slices"
	"testing"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/lab/testbed"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/test/harness"
	"github.com/dbft/dbft/wire"
)

func wrongClocks(st dbft.Status) (wrongBy []time.Duration) {
	for _, m := range st.Members {
		wrongBy = append(wrongBy, m.WrongClock)
	}
	return wrongBy
}

// awaitClocks waits until all nodes say that member 0's clock is so far off, and no other's.
func (c *cluster) awaitClocks(off time.Duration) {
	c.t.Helper()
	for i := range c.Nodes {
		c.AwaitStatus(i, "it knows the clocks", func(st dbft.Status) bool {
			return slices.Equal(wrongClocks(st), []time.Duration{off, 0, 0, 0}) && hasAlarm(st, "wrong-clock") == (i == 0 && off != 0)
		})
	}
}

func TestWrongClockIsNamedUntilItIsMendedAndMovesNoBlock(t *testing.T) {
	inCluster(t, testbed.Config{N: 4, Delay: 20 * time.Millisecond}, func(c *cluster) {
		c.members[0].clockAhead.Store(int64(time.Hour))
		c.startAll(noApp)
		c.awaitClocks(time.Hour) // without any block
		for _, off := range []time.Duration{time.Hour, -24 * time.Hour, 0, 5 * time.Second, 0} {
			c.members[0].clockAhead.Store(int64(off))
			c.awaitClocks(off)
			before := time.Now()
			b, err := c.Nodes[0].Block(c.Commit(0, "tx").Height)
			harness.Must(c.t, err)
			if b.Time.Before(before) || b.Time.After(time.Now()) {
				c.t.Errorf("with a clock %v off, a block made between %v and %v has the time %v", off, before, time.Now(), b.Time)
			}
			time.Sleep(time.Second)
		}
	})
}

func TestTimeStandsStillWhenAllClocksGoBack(t *testing.T) {
	inCluster(t, testbed.Config{N: 4}, func(c *cluster) {
		c.startAll(noApp)
		first, err := c.Nodes[1].Block(c.Commit(1, "first").Height)
		harness.Must(c.t, err)
		for i := range c.members {
			c.members[i].clockAhead.Store(int64(-time.Hour))
		}
		if second, err := c.Nodes[1].Block(c.Commit(1, "second").Height); err != nil || second.Time.Before(first.Time) || first.Time.IsZero() {
			c.t.Errorf("after %v comes %+v, %v", first.Time, second, err)
		}
		c.awaitClocks(0)
	})
}

func TestDelaysAndALiarGetNoCorrectClockNamed(t *testing.T) {
	inCluster(t, testbed.Config{N: 4, Far: 3 * time.Second}, func(c *cluster) {
		c.lie = func(m *wire.Message) {
			if m.Kind == message.Clock && m.Slot.Number%2 == 0 {
				m.Slot.Number += 1 << 63
			} else if m.Kind == message.Clock {
				m.Slot.Number = 1
			}
		}
		c.startAll(noApp)
		named := false
		for step := range 120 {
			if step%10 == 0 {
				c.isolate(2, 7*time.Second)
				c.Commit(1, "tx")
			}
			for _, node := range c.Nodes[1:] {
				st := node.Status()
				if named = named || st.Members[0].WrongClock != 0; !slices.Equal(wrongClocks(st)[1:], []time.Duration{0, 0, 0}) || len(st.Alarms) > 0 {
					c.t.Fatalf("node %d: %v, %v", st.Self, wrongClocks(st), st.Alarms)
				}
			}
			time.Sleep(time.Second)
		}
		if !named {
			c.t.Error("the liar was never named")
		}
	})
}
