package dbft_test

import (
	"os"
	"strings"
	"testing"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/test/harness"
	"github.com/dbft/dbft/wire"
)

func isReady(st dbft.Status) bool { return st.Ready }

func rejoin(cfg *dbft.Config) { cfg.Rejoin = true }

// loseDisks stops members, and starts them again without their data.
func loseDisks(t *testing.T, c *harness.Cluster, members ...int) {
	c.Stop(members...)
	for _, i := range members {
		must(t, os.RemoveAll(c.Configs[i].Dir))
		c.Restart(i, rejoin)
	}
}

// awaitAlarm waits until members are held up by an alarm whose text has some words.
func awaitAlarm(t *testing.T, c *harness.Cluster, kind, words string, members ...int) {
	t.Helper()
	for _, i := range members {
		st := c.AwaitStatus(i, "the status says "+words, func(st dbft.Status) bool {
			return len(st.Alarms) > 0 && strings.Contains(st.Waiting, words)
		})
		if st.Ready || st.Alarms[0] != (dbft.Alarm{Kind: kind, Text: st.Waiting}) {
			t.Fatalf("node %d: %+v", i, st)
		}
	}
}

func TestNobodyIsReadyOnceMoreThanTHaveLostTheirData(t *testing.T) {
	for _, size := range []struct{ n, lost int }{{4, 2}, {4, 4}, {5, 3}, {7, 3}} {
		c := harness.StartInMemory(t, size.n, harness.Durable(t))
		c.Commit(0, "tx")
		loseDisks(t, c, harness.Range(size.n-size.lost, size.n)...)
		awaitAlarm(t, c, "needs-restore", "cluster restore", harness.Range(0, size.n)...)
	}
}

func TestMembersRejoinOneAfterTheOther(t *testing.T) {
	c := harness.StartInMemory(t, 4, harness.Durable(t), func(_ int, cfg *dbft.Config) { cfg.Pipeline = 2 })
	for i := range 2 {
		loseDisks(t, c, i)
		c.AwaitStatus(i, "it has rejoined", isReady)
		c.Commit(i, "tx")
	}
}

func TestRejoiningMemberIsNoPartOfAQuorum(t *testing.T) {
	c := harness.StartInMemory(t, 4, harness.Durable(t))
	c.Stop(2)
	loseDisks(t, c, 3)
	st := c.AwaitStatus(0, "it names both", func(st dbft.Status) bool {
		return strings.HasSuffix(st.Waiting, "still rejoining: member 3; waiting for member 2")
	})
	if st.Ready || len(st.Alarms) > 0 {
		t.Errorf("%+v", st)
	}
}

// sayer is a member's handler of links that sees one peer's STATUS changed.
type sayer struct {
	wire.Network
	wire.Handler
	peer int
	says message.Standing
}

func (s sayer) Join(cfg wire.Config, h wire.Handler) (wire.Endpoint, error) {
	s.Handler = h
	return s.Network.Join(cfg, s)
}

func (s sayer) Receive(peer int, msgs []wire.Message) {
	if peer == s.peer {
		msgs = []wire.Message{s.says.Status()}
	}
	s.Handler.Receive(peer, msgs)
}

func TestOneLiarMakesNobodyUnready(t *testing.T) {
	for _, lie := range []message.Standing{{Fenced: true, Stranded: true}, {Forked: true}, {Head: 1}, {Era: 1}, {YourHeight: 1 << 40}} {
		c := harness.StartInMemory(t, 4, harness.Durable(t), func(_ int, cfg *dbft.Config) {
			cfg.Network = sayer{Network: cfg.Network, peer: 3, says: lie}
		})
		for i := range 3 {
			c.Commit(i, "tx")
			st := c.AwaitStatus(i, "it is ready", func(st dbft.Status) bool { return st.Ready && (st.Members[3].Linked || st.Members[3].Problem != "") })
			if len(st.Alarms) > 0 {
				t.Errorf("after %+v: %v", lie, st.Alarms)
			}
		}
	}
}
