package actors

import (
	"errors"
	"fmt"
	"slices"
	"sync/atomic"
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/callback"
	"github.com/dbft/dbft/internal/node/alarm"
	"github.com/dbft/dbft/internal/node/machine"
	"github.com/dbft/dbft/internal/node/replica"
	"github.com/dbft/dbft/wire"
)

const (
	// crashLogInterval is the least time between two log lines on one callback's crashes.
	crashLogInterval = 10 * time.Second
	// maxTimeout keeps a deadline from overflowing.
	maxTimeout = 365 * 24 * time.Hour
)

// crashed stops the node, for a callback that it cannot do without.
func (n *Node) crashed(c *callback.Crash) { n.fail(c) }

// survivor returns what to do about the crashes of a callback that the node can do without:
// count each, and log them at a rate that no input can raise.
func (n *Node) survivor(outcome string) func(*callback.Crash) {
	var loggedAt atomic.Pointer[time.Time]
	return func(c *callback.Crash) {
		count, last := n.panics.Add(1), loggedAt.Load()
		if (last == nil || time.Since(*last) >= crashLogInterval) && loggedAt.CompareAndSwap(last, new(time.Now())) {
			n.cfg.Logger.Error(c.Reason+"; "+outcome, "panics", count, "stack", c.Stack)
		}
	}
}

// guardCallbacks replaces the functions in a replica's Config with ones that do not panic.
func (n *Node) guardCallbacks(cfg *replica.Config) {
	cfg.Valid = n.guardPredicate("Valid", cfg.Valid)
	cfg.ValidValue = n.guardPredicate("ValidValue", cfg.ValidValue)
	cfg.Timeouts = n.guardTimeouts(cfg.Timeouts)
}

// guardPredicate makes a crash a refusal. Anyone can choose the input, and it is still
// there after a restart, so stopping would let one transaction end the cluster.
func (n *Node) guardPredicate(name string, valid func([]byte) bool) func([]byte) bool {
	if valid == nil {
		return nil
	}
	crashed := n.survivor("that counts as a refusal")
	return func(data []byte) (ok bool) {
		callback.Guard(name, func() { ok = valid(slices.Clip(data)) }, crashed)
		return ok
	}
}

// guardTimeouts falls back on the default, since faulty members can choose the round.
func (n *Node) guardTimeouts(timeouts instance.Timeouts) instance.Timeouts {
	if timeouts == nil {
		return nil
	}
	crashed := n.survivor("the default takes its place")
	return func(round int) time.Duration {
		defer n.watchdog.timeouts.start().stop()
		timeout := instance.DefaultTimeouts(round)
		err := callback.Isolate("Timeouts", func() error {
			timeout = min(timeouts(round), maxTimeout)
			return nil
		})
		if crash, ok := errors.AsType[*callback.Crash](err); ok {
			crashed(crash)
		}
		return timeout
	}
}

// Predicates returns Valid and ValidValue for the node's own callers. A panic is a refusal.
func (n *Node) Predicates() (valid, validValue func([]byte) bool) {
	if n.cfg.Replica.Valid != nil {
		valid = func(tx []byte) bool {
			defer n.watchdog.admission.start().stop()
			return n.cfg.Replica.Valid(tx)
		}
	}
	return valid, n.cfg.Replica.ValidValue
}

// callsPredicate reports whether a machine gives its payload to Valid or ValidValue.
func (n *Node) callsPredicate(a machine.Address) bool {
	hasValue := a.Slot.Lane == wire.LaneQuorum || a.Slot.Lane == wire.LaneFirst
	return a.Role == machine.Check || a.Role == machine.RB && hasValue && n.cfg.Replica.ValidValue != nil
}

// guardJudge watches a machine's calls of a predicate, and makes a Goexit a refusal too. That
// takes a goroutine, which a whole batch can afford and a single transaction cannot.
func (n *Node) guardJudge(a machine.Address, judge machine.Judge) machine.Judge {
	return func(d instance.Delivery) (verdict machine.Verdict) {
		what := fmt.Sprintf("ValidValue has been checking member %d's value for slot %d", a.Index, a.Slot.Number)
		if a.Role == machine.Check {
			what = fmt.Sprintf("Valid has been checking a batch of member %d", a.Index)
		}
		w := n.watchdog.add(alarm.ValidStuck, what, "this node relies on the others' verdicts; look for a lock or a loop in it")
		defer n.watchdog.remove(w)
		defer w.start().stop()
		_ = callback.Isolate("the judge", func() error { // guardPredicate has reported a crash
			verdict = judge(d)
			return nil
		})
		return verdict
	}
}
