package sim

import (
	"errors"
	"fmt"
	"testing"
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/lab/faulty"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/chain"
	"github.com/dbft/dbft/internal/node/machine"
	"github.com/dbft/dbft/internal/node/replica"
	"github.com/dbft/dbft/internal/node/snapshot"
	"github.com/dbft/dbft/internal/node/store"
)

// forger makes chains of any content, in which member 1 proposes.
type forger struct{ *chain.State }

func newForger() forger {
	return forger{chain.NewState(chain.Rules{N: 4, Share: 1, KeyHorizon: 1 << 10}, identity)}
}

func (f forger) block(key string, txs ...string) *chain.Block {
	var entries []byte
	for _, tx := range txs {
		entries = chain.AppendTx(entries, key, []byte(tx))
	}
	payload := chain.EncodeBatch(len(txs), entries)
	batch, _ := chain.ParseBatch(payload, instance.Sum(payload))
	proposal := new(chain.Proposal)
	if batch != nil {
		proposal.Names = []chain.Name{{Member: 1, Last: f.Anchor().Next[1]}}
	}
	return f.Build([]*chain.Proposal{proposal}, func(int, uint64) *chain.Batch { return batch })
}

func blockOf(txs ...string) *chain.Block { return newForger().block("", txs...) }

func sending(msgs ...message.Message) *replica.Commit {
	return &replica.Commit{Sends: [][]message.Message{msgs[:1], msgs[len(msgs)-1:]}}
}

func emptyBlocks(c *checker, every time.Duration) {
	f := newForger()
	for range 2 * maxEmptyPerMinute {
		*c.now += every
		c.block(1, f.block(""))
	}
}

// retryKey commits a key of member 1 twice, with keys of its own and of another between.
func retryKey(c *checker, own, foreign int) {
	f := newForger()
	c.accepted(1, []string{"key", "key"})
	c.block(1, f.block("", "a", "b", "key"))
	for i := range own + foreign {
		c.enterKey(min(1+i/own, 2), fmt.Sprint("key", i), false)
	}
	c.block(1, f.block("", "key"))
}

// withSnapshots commits a block in a run that has applications.
func withSnapshots(c *checker) *chain.Block {
	b := blockOf("a", "b")
	c.Snapshots = true
	c.block(1, b)
	return b
}

// prune has two members drop their blocks, when so many of them hold a snapshot.
func prune(c *checker, holders int) {
	held := []snapshot.Held{{Offer: snapshot.Offer{Height: 5, IDs: [2]snapshot.ID{snapshot.Log: {1}}}}}
	for _, first := range []uint64{1, 6} {
		c.holds(1, holdings{first, 5, held})
		c.holds(2, holdings{first, 5, held[:holders-1]})
	}
}

func TestEachCheckCanFail(t *testing.T) {
	aux := func(bits instance.Bits) message.Message {
		return message.Message{Kind: message.Aux, Round: 1, Bits: bits}
	}
	zero, one := aux(instance.OnlyZero), aux(instance.OnlyOne)
	for _, c := range []struct {
		name     string
		protocol Protocol
		want     Property
		events   func(c *checker)
	}{
		{"two decisions", First, Agreement, func(c *checker) { c.answered(1, 0, "1"); c.answered(2, 0, "0") }},
		{"two deliveries", RB, Agreement, func(c *checker) { c.answered(1, 0, "a"); c.answered(2, 0, "b") }},
		{"a forged delivery", RB, Validity, func(c *checker) { c.answered(1, 2, "0") }},
		{"a faulty member's bin_value", BV, Validity, func(c *checker) { c.result(1, replica.Result{Bits: instance.Both}) }},
		{"a machine's second result", Binary, ExactlyOnce, func(c *checker) { c.Bare = new(Bare); c.answered(1, 0, "1"); c.answered(1, 0, "1") }},
		{"two values", First, Validity, func(c *checker) { c.decided(1, "1:1 2:1") }},
		{"an invalid value", First, Validity, func(c *checker) { c.decided(1, "!0") }},
		{"a faulty member's bit", Binary, Validity, func(c *checker) { c.decided(1, "0") }},
		{"a faulty member's value", Quorum, Unanimity, func(c *checker) { c.decided(1, "0") }},
		{"the same by the paper's rule", First, "", func(c *checker) { c.decided(1, "0") }},
		{"an error for a result", First, NoFailure, func(c *checker) {
			c.commit(1, &replica.Commit{Results: []replica.Result{{Err: errors.New("busy")}}})
		}},

		{"a true log", Log, "", func(c *checker) { c.block(1, blockOf("a", "b")); c.block(2, blockOf("a", "b")) }},
		{"a fork", Log, Agreement, func(c *checker) { c.block(1, blockOf("a")); c.block(2, blockOf("a", "b")) }},
		{"a height twice", Log, HashChain, func(c *checker) { c.block(1, blockOf("a")); c.block(1, blockOf("a")) }},
		{"a wrong parent", Log, HashChain, func(c *checker) {
			other := newForger()
			other.block("")
			c.block(1, blockOf("a"))
			c.block(1, other.block("", "b"))
		}},
		{"a transaction twice", Log, ExactlyOnce, func(c *checker) { c.block(1, blockOf("a", "a")) }},
		{"a transaction omitted", Log, ExactlyOnce, func(c *checker) { c.block(1, newForger().block("key", "a", "a")) }},
		{"a transaction overtaken", Log, Order, func(c *checker) { c.block(1, blockOf("b")) }},
		{"a transaction lost in a crash", Log, "", func(c *checker) {
			c.died(1, false)
			c.accepted(1, []string{"c"})
			c.block(1, blockOf("a", "c"))
		}},
		{"an invented transaction", Log, Validity, func(c *checker) { c.block(1, blockOf("c")) }},
		{"an invalid transaction", Log, Validity, func(c *checker) { c.accepted(1, []string{"!c"}); c.block(1, blockOf("a", "b", "!c")) }},
		{"a wrong receipt", Log, Receipts, func(c *checker) {
			b := blockOf("a", "b")
			c.block(1, b)
			c.receipts(1, []string{"b"}, []chain.Position{{Height: 1, Index: 0, Block: b.Hash}})
		}},
		{"a block lost in a crash", Log, Durability, func(c *checker) {
			c.block(1, blockOf("a"))
			c.died(1, false)
			c.started(1, store.NewMemory())
		}},

		{"a vote repeated", Log, "", func(c *checker) { c.commit(1, sending(one)); c.commit(1, sending(one)) }},
		{"two votes to two peers", Log, NoConflict, func(c *checker) { c.commit(1, sending(one, zero)) }},
		{"two votes in two lives", Log, NoConflict, func(c *checker) {
			c.commit(1, sending(one))
			c.died(1, true)
			c.commit(1, sending(zero))
		}},
		{"a faulty member blamed", Log, "", func(c *checker) { c.commit(1, &replica.Commit{Faults: []instance.Fault{{Member: 0}}}) }},
		{"a correct member blamed", Log, NoFalseBlame, func(c *checker) { c.commit(1, &replica.Commit{Faults: []instance.Fault{{Member: 2}}}) }},
		{"too many heights", Log, BoundedState, func(c *checker) { c.state(1, replica.Status{Slots: 100}) }},
		{"a far round", Log, BoundedState, func(c *checker) { c.ran(1, &machine.Task{Address: machine.Address{Round: 100}}) }},
		{"a transaction on time", Log, "", func(c *checker) { *c.now = time.Second; c.checkDeadlines() }},
		{"a transaction overdue", Log, Promptness, func(c *checker) { *c.now = time.Minute; c.checkDeadlines() }},
		{"Valid called twice", Log, JudgedOnce, func(c *checker) { c.judged(2, "a"); c.judged(2, "a") }},
		{"Valid called in two lives", Log, "", func(c *checker) { c.judged(2, "a"); c.died(2, false); c.judged(2, "a") }},
		{"too much sent", Log, BoundedTraffic, func(c *checker) { c.transmitted(1, 2, 1<<30); c.checkTraffic() }},
		{"much sent by a faulty member", Log, "", func(c *checker) { c.transmitted(0, 2, 1<<30); c.checkTraffic() }},
		{"too much stored", Log, BoundedStorage, func(c *checker) { c.stored(1, 65<<20) }},
		{"empty blocks while there is work", Log, "", func(c *checker) { emptyBlocks(c, ms) }},
		{"few empty blocks", Log, "", func(c *checker) { c.died(1, false); emptyBlocks(c, 600*ms) }},
		{"too many empty blocks", Log, FewEmptyBlocks, func(c *checker) { c.died(1, false); emptyBlocks(c, 590*ms) }},
		{"a key within the horizon", Log, ExactlyOnce, func(c *checker) { retryKey(c, 300, 0) }},
		{"a key within its member's share", Log, ExactlyOnce, func(c *checker) { retryKey(c, 255, 1<<10) }},
		{"a key beyond both", Log, "", func(c *checker) { retryKey(c, 256, 1<<10) }},
		{"a state that the chain gives", Log, "", func(c *checker) { c.appState(1, appState{}.after(withSnapshots(c))) }},
		{"another state", Log, TrueState, func(c *checker) { withSnapshots(c); c.appState(1, appState{height: 1}) }},
		{"a jump along the chain", Log, "", func(c *checker) { c.jumped(2, &store.Jump{Height: 1, Head: withSnapshots(c).Hash}, 0) }},
		{"a jump to another block", Log, Agreement, func(c *checker) { withSnapshots(c); c.jumped(2, &store.Jump{Height: 1}, 0) }},
		{"a submission skipped without a jump", Log, NoFailure, func(c *checker) { c.skipped(1, []string{"a"}, 0, replica.ErrUnknownOutcome) }},
		{"pruning behind a shared snapshot", Log, "", func(c *checker) { prune(c, 2) }},
		{"pruning behind a lone one", Log, SafePruning, func(c *checker) { prune(c, 1) }},
		{"pruning an unapplied block", Log, SafePruning, func(c *checker) { c.Hosts = map[int]Host{1: {App: MemoryApp}}; c.holds(1, holdings{first: 2}) }},
		{"snapshots that nobody needs", Log, BoundedStorage, func(c *checker) { c.planned(1, snapshot.Plan{Spacing: 1}) }},
		{"a stale barrier", Log, FreshReads, func(c *checker) {
			c.members[2].barriers = []barrier{{round: 1, acknowledged: 1}}
			c.passed(2, replica.Passage{Round: 1})
		}},
		{"a time ahead of all clocks", Log, TrueTime, func(c *checker) { c.timed(&chain.Block{Header: chain.Header{Time: 1}}) }},
		{"a height never retired", Log, Rest, func(c *checker) { c.block(1, blockOf("a")); c.atRest(1, replica.Status{Height: 1}) }},
	} {
		s := oneValue(c.protocol, faulty.Flip, "0", "1", "1", "1")
		check := newChecker(s, new(time.Duration))
		check.accepted(1, []string{"a", "b"})
		c.events(check)
		var got Property
		if check.violation != nil {
			got = check.violation.Property
		} else if len(check.excesses) > 0 {
			got = check.excesses[0].Property
		}
		if got != c.want {
			t.Errorf("%s: got %v and %v, want a violation of %q", c.name, check.violation, check.excesses, c.want)
		}
	}
}

func TestOneMuteMemberTooManyViolatesTermination(t *testing.T) {
	value := oneValue(Quorum, faulty.Mute, "a", "b", "c", "d")
	value.Members[1] = faulty.Mute
	for _, s := range []*Scenario{value, calmLog(4, 2, faulty.Mute).feed(0, ms, ms, 3)} {
		if v := Run(t.Context(), s, nil).Violation; v == nil || v.Property != Termination && v.Property != Promptness {
			t.Errorf("%v: %v", s, v)
		}
	}
}
