package test

import (
	"slices"
	"strings"
	"testing"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/lab/testbed"
	"github.com/dbft/dbft/internal/node/alarm"
	"github.com/dbft/dbft/internal/test/harness"
	"github.com/dbft/dbft/wire"
)

func awaitProblem(c *harness.Cluster, observer, member int, texts ...string) {
	c.AwaitStatus(observer, strings.Join(texts, ", "), func(s dbft.Status) bool {
		return !slices.ContainsFunc(texts, func(text string) bool { return !strings.Contains(s.Members[member].Problem, text) })
	})
}

func isHeldUpBy(s dbft.Status, kind alarm.Kind) bool {
	return !s.Ready && len(s.Alarms) == 1 && s.Alarms[0] == dbft.Alarm{Kind: string(kind), Text: s.Waiting}
}

func TestALinkThatIsDownSaysWhy(t *testing.T) {
	t.Parallel()
	c := harness.New(t, testbed.Config{N: 4}, testbed.Hooks{}).Start(0, 1, 2)
	awaitProblem(c, 0, 3, "it has not called", c.Configs[0].Members[3].Address, "no answer")
	c.Start(3)
	c.AwaitStatus(0, "a link", func(s dbft.Status) bool { return s.Members[3].Linked && s.Members[3].Problem == "" })
	c.Commit(3, "linked")
	c.Stop(3)
	awaitProblem(c, 0, 3, "the last session ended", "it is stopping")
}

func TestAMemberThatRunsTwiceIsNotReadyUntilOneCopyStops(t *testing.T) {
	t.Parallel()
	c := harness.Start(t, 4)
	c.Commit(0, "before")
	cfg := c.Configs[0]
	cfg.Listen, cfg.Rejoin = "127.0.0.1:0", true
	twin, err := dbft.Start(t.Context(), cfg)
	harness.Must(t, err)
	defer func() { _ = twin.Close() }()
	c.Await("both copies know", func() bool {
		return isHeldUpBy(twin.Status(), alarm.RunningTwice) && isHeldUpBy(c.Nodes[0].Status(), alarm.RunningTwice)
	})
	awaitProblem(c, 1, 0, "member 0 is running twice")
	c.Commit(1, "meanwhile")

	harness.Must(t, twin.Close())
	c.AwaitStatus(0, "ready again", func(s dbft.Status) bool { return s.Ready && s.Alarms == nil })
	c.Commit(0, "after")
}

// monitored is a network that lets a test speak for it.
type monitored struct {
	wire.Network
	monitor *wire.Monitor
}

func (m monitored) Join(cfg wire.Config, h wire.Handler) (wire.Endpoint, error) {
	*m.monitor = cfg.Monitor
	return m.Network.Join(cfg, h)
}

func TestADeadSocketIsAnAlarm(t *testing.T) {
	var monitor wire.Monitor
	c := harness.StartInMemory(t, 1, func(_ int, cfg *dbft.Config) { cfg.Network = monitored{cfg.Network, &monitor} })
	monitor.SocketDead(harness.ErrPlanted)
	if s := c.Nodes[0].Status(); !isHeldUpBy(s, alarm.SocketDead) || !strings.Contains(s.Waiting, harness.ErrPlanted.Error()) {
		t.Fatalf("with a dead socket: %+v", s)
	}
	monitor.SocketDead(nil)
	if s := c.Nodes[0].Status(); s.Alarms != nil {
		t.Fatalf("once it is open again: %+v", s)
	}
}
