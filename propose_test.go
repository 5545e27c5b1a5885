package dbft_test

import (
	"errors"
	"slices"
	"testing"

	"github.com/dbft/dbft"
	"github.com/dbft/dbft/internal/test/harness"
)

func allEqual[T comparable](values []T, want T) bool {
	return !slices.ContainsFunc(values, func(v T) bool { return v != want })
}

func TestProposeDecidesTheCommonValue(t *testing.T) {
	ctx, cluster := patient(t), harness.Start(t, 4)
	for slot := range uint64(20) {
		got := harness.AtOnce(t, cluster.Nodes, func(i int, node *dbft.Node) (string, error) {
			v, err := node.Propose(ctx, slot, []byte{"wvvv"[i]})
			return string(v), err
		})
		if !allEqual(got, "v") {
			t.Fatalf("slot %d: %q", slot, got)
		}
	}
}

func TestLatecomerLearnsTheDecision(t *testing.T) {
	ctx, cluster := patient(t), harness.Start(t, 4)
	early := harness.AtOnce(t, cluster.Nodes[1:], func(i int, node *dbft.Node) (string, error) {
		v, err := node.ProposeFirst(ctx, 7, []byte{"abc"[i]})
		return string(v), err
	})
	for range 2 {
		late, err := cluster.Nodes[0].ProposeFirst(ctx, 7, []byte("late"))
		if must(t, err); !allEqual(early, string(late)) {
			t.Fatalf("the others decided %q, the latecomer %q", early, late)
		}
	}
}

func TestDecisionsSurviveARestartOfAll(t *testing.T) {
	ctx, cluster := patient(t), harness.Start(t, 4, harness.Durable(t))
	propose := func(value string, bit bool) {
		values := harness.AtOnce(t, cluster.Nodes, func(_ int, node *dbft.Node) (string, error) {
			v, err := node.Propose(ctx, 1, []byte(value))
			return string(v), err
		})
		bits := harness.AtOnce(t, cluster.Nodes, func(_ int, node *dbft.Node) (bool, error) { return node.ProposeBit(ctx, 1, bit) })
		if !allEqual(values, "first") || !allEqual(bits, false) {
			t.Fatalf("decided %q and %v", values, bits)
		}
	}
	propose("first", false)
	cluster.Stop(0, 1, 2, 3)
	cluster.Start(0, 1, 2, 3)
	propose("second", true)
}

func TestInvalidValueIsNeverDecided(t *testing.T) {
	ctx := patient(t)
	cluster := harness.Start(t, 4, func(i int, cfg *dbft.Config) {
		cfg.ValidValue = func(v []byte) bool { return i == 0 || string(v) != "x" }
	})
	cluster.Faulty = 1
	if _, err := cluster.Nodes[1].Propose(ctx, 1, []byte("x")); !errors.Is(err, dbft.ErrInvalid) {
		t.Errorf("got %v, want ErrInvalid", err)
	}
	go func() { _, _ = cluster.Nodes[0].ProposeFirst(ctx, 1, []byte("x")) }()
	got := harness.AtOnce(t, cluster.Nodes[1:], func(i int, node *dbft.Node) (string, error) {
		v, err := node.ProposeFirst(ctx, 1, []byte{"abc"[i]})
		return string(v), err
	})
	if !allEqual(got, got[0]) || got[0] == "x" {
		t.Errorf("decided %q", got)
	}
	cluster.AwaitStatus(1, "node 0 is blamed", func(st dbft.Status) bool { return st.Members[0].Faults["invalid-proposal"] == 1 })
}

func TestOldSlotsRetire(t *testing.T) {
	ctx, cluster := patient(t), harness.Start(t, 4)
	for slot := range uint64(260) {
		harness.AtOnce(t, cluster.Nodes[1:], func(_ int, node *dbft.Node) (bool, error) { return node.ProposeBit(ctx, slot, true) })
	}
	cluster.AwaitStatus(0, "node 0 is ready", func(st dbft.Status) bool { return st.Ready })
	for _, node := range cluster.Nodes[:2] { // one that never had the slot, and one that had
		if _, err := node.ProposeBit(ctx, 2, false); !errors.Is(err, dbft.ErrSlotRetired) {
			t.Errorf("got %v, want ErrSlotRetired", err)
		}
	}
}

func TestBroadcastDeliversEachSendersValue(t *testing.T) {
	ctx, cluster := patient(t), harness.Start(t, 4)
	for sender := range 4 {
		got := harness.AtOnce(t, cluster.Nodes, func(i int, node *dbft.Node) (string, error) {
			v, err := node.Broadcast(ctx, 1, sender, []byte{"abcd"[i]})
			return string(v), err
		})
		if !allEqual(got, "abcd"[sender:sender+1]) {
			t.Errorf("from %d: %q", sender, got)
		}
	}
}

// bulky is a value of which manyValues are more than a link queues.
var bulky = make([]byte, dbft.DefaultMaxTxSize)

const manyValues = 70

func shortPipeline(_ int, cfg *dbft.Config) { cfg.Pipeline = 1 }

// broadcastMany has the nodes run manyValues broadcasts of member 0, one by one.
func broadcastMany(t *testing.T, nodes []*dbft.Node) {
	if testing.Short() {
		t.Skip("moves hundreds of megabytes")
	}
	ctx := patient(t)
	for slot := range uint64(manyValues) {
		harness.AtOnce(t, nodes, func(_ int, node *dbft.Node) ([]byte, error) { return node.Broadcast(ctx, slot, 0, bulky) })
	}
}

func TestARestartAfterManyLargeValuesKeepsTheLinks(t *testing.T) {
	cluster := harness.Start(t, 2, harness.Durable(t), shortPipeline)
	broadcastMany(t, cluster.Nodes)
	cluster.Stop(0, 1)
	cluster.Start(0, 1)
	cluster.Commit(0, "tx")
}

func TestALateMemberFetchesManyLargeValues(t *testing.T) {
	cluster, ctx := harness.Start(t, 4, shortPipeline), patient(t)
	broadcastMany(t, cluster.Nodes[:3])
	harness.AtOnce(t, harness.Range(0, manyValues), func(_, slot int) ([]byte, error) { return cluster.Nodes[3].Broadcast(ctx, uint64(slot), 0, nil) })
}

func TestSlotsThatThePeersHaveRetiredFailAndCostNothing(t *testing.T) {
	cluster, ctx := harness.Start(t, 4), patient(t)
	const retired, kept = 20, 256
	propose := func(nodes int, slot uint64) {
		harness.AtOnce(t, cluster.Nodes[:nodes], func(_ int, node *dbft.Node) ([]byte, error) { return node.Propose(ctx, slot, []byte("v")) })
	}
	for slot := range uint64(retired + kept) {
		propose(3, slot)
	}
	cluster.Restart(3) // so that its first call comes before its links
	for slot := range uint64(retired) {
		if _, err := cluster.Nodes[3].Propose(ctx, slot, bulky); !errors.Is(err, dbft.ErrSlotRetired) {
			t.Fatalf("slot %d: %v", slot, err)
		}
	}
	propose(4, retired+kept)
}
