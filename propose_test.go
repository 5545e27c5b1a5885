package dbft_test

import (
	"errors"
	"slices"
	"testing"

	"github.com/dbft/dbft"
)

func allEqual[T comparable](values []T, want T) bool {
	return !slices.ContainsFunc(values, func(v T) bool { return v != want })
}

func TestProposeDecidesTheCommonValue(t *testing.T) {
	ctx, cluster := testContext(t), startLocal(t, 4)
	for slot := range uint64(20) {
		got := atEach(t, cluster.Nodes, func(i int, node *dbft.Node) (string, error) {
			v, err := node.Propose(ctx, slot, []byte{"wvvv"[i]})
			return string(v), err
		})
		if !allEqual(got, "v") {
			t.Fatalf("slot %d: %q", slot, got)
		}
	}
	checkNoFaults(t, cluster.Nodes)
}

func TestLatecomerLearnsTheDecision(t *testing.T) {
	ctx, cluster := testContext(t), startLocal(t, 4)
	early := atEach(t, cluster.Nodes[1:], func(i int, node *dbft.Node) (string, error) {
		v, err := node.ProposeFirst(ctx, 7, []byte{"abc"[i]})
		return string(v), err
	})
	for range 2 {
		late, err := cluster.Nodes[0].ProposeFirst(ctx, 7, []byte("late"))
		if check(t, err); !allEqual(early, string(late)) {
			t.Fatalf("the others decided %q, the latecomer %q", early, late)
		}
	}
}

func TestDecisionsSurviveARestartOfAll(t *testing.T) {
	ctx, cluster := testContext(t), startLocal(t, 4, durable(t))
	propose := func(value string, bit bool) {
		values := atEach(t, cluster.Nodes, func(_ int, node *dbft.Node) (string, error) {
			v, err := node.Propose(ctx, 1, []byte(value))
			return string(v), err
		})
		bits := atEach(t, cluster.Nodes, func(_ int, node *dbft.Node) (bool, error) { return node.ProposeBit(ctx, 1, bit) })
		if !allEqual(values, "first") || !allEqual(bits, false) {
			t.Fatalf("decided %q and %v", values, bits)
		}
	}
	propose("first", false)
	check(t, cluster.Close())
	for i := range cluster.Nodes {
		check(t, cluster.Restart(ctx, i))
	}
	propose("second", true)
	checkNoFaults(t, cluster.Nodes)
}

func TestInvalidValueIsNeverDecided(t *testing.T) {
	ctx := testContext(t)
	cluster := startLocal(t, 4, func(i int, cfg *dbft.Config) {
		cfg.ValidValue = func(v []byte) bool { return i == 0 || string(v) != "x" } // node 0 is faulty
	})
	if _, err := cluster.Nodes[1].Propose(ctx, 1, []byte("x")); !errors.Is(err, dbft.ErrInvalid) {
		t.Errorf("got %v, want ErrInvalid", err)
	}
	go func() { _, _ = cluster.Nodes[0].ProposeFirst(ctx, 1, []byte("x")) }()
	got := atEach(t, cluster.Nodes[1:], func(i int, node *dbft.Node) (string, error) {
		v, err := node.ProposeFirst(ctx, 1, []byte{"abc"[i]})
		return string(v), err
	})
	if !allEqual(got, got[0]) || got[0] == "x" {
		t.Errorf("decided %q", got)
	}
	awaitStatus(t, cluster.Nodes[1], func(st dbft.Status) bool { return st.Members[0].Faults["invalid-proposal"] == 1 })
}

func TestOldSlotsRetire(t *testing.T) {
	ctx, cluster := testContext(t), startLocal(t, 4)
	for slot := range uint64(260) {
		atEach(t, cluster.Nodes[1:], func(_ int, node *dbft.Node) (bool, error) { return node.ProposeBit(ctx, slot, true) })
	}
	awaitStatus(t, cluster.Nodes[0], func(st dbft.Status) bool { return st.Ready })
	for _, node := range cluster.Nodes[:2] { // one that never had the slot, and one that had
		if _, err := node.ProposeBit(ctx, 2, false); !errors.Is(err, dbft.ErrSlotRetired) {
			t.Errorf("got %v, want ErrSlotRetired", err)
		}
	}
}

func TestBroadcastDeliversEachSendersValue(t *testing.T) {
	ctx, cluster := testContext(t), startLocal(t, 4)
	for sender := range 4 {
		got := atEach(t, cluster.Nodes, func(i int, node *dbft.Node) (string, error) {
			v, err := node.Broadcast(ctx, 1, sender, []byte{"abcd"[i]})
			return string(v), err
		})
		if !allEqual(got, "abcd"[sender:sender+1]) {
			t.Errorf("from %d: %q", sender, got)
		}
	}
}
