package dbft_test

import (
	"testing"
	"testing/synctest"
	"time"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/test/harness"
)

func TestIdleNodeSaysThatItsApplicationIsAhead(t *testing.T) {
	for _, applied := range []uint64{1, 100} {
		synctest.Test(t, func(t *testing.T) {
			_, node := startAhead(t, 4, applied)
			time.Sleep(3 * time.Second)
			if wantAlarm(t, node, "app-ahead", "at most 0 blocks").Ready {
				t.Error("the node is ready")
			}
		})
	}
}

// Otherwise one faulty member could make all others unready.
func TestValidThatIsStuckOnAPeersBatchIsNamedAndHaltsNothing(t *testing.T) {
	synctest.Test(t, func(t *testing.T) {
		gate, open := harness.Gate(t)
		c := harness.StartInMemory(t, 4, func(i int, cfg *dbft.Config) {
			if i > 0 {
				cfg.Valid = crashingOn("poison", func() { _ = gate.Do(nil) })
			}
		})
		_, err := c.Nodes[0].Enqueue(t.Context(), dbft.Tx{Data: []byte("poison")})
		must(t, err)
		time.Sleep(10 * time.Second)
		if !wantAlarm(t, c.Nodes[1], "valid-stuck", "a batch of member 0").Ready {
			t.Error("the node is not ready")
		}
		c.Commit(1, "tx")
		open()
		synctest.Wait()
		wantWell(t, c.Nodes[1])
	})
}
