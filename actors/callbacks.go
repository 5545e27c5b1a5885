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

	crashIsRefusal = "that counts as a refusal"
)

// errCheckCrashed leaves out the panic's value, which is for the log and not for whoever chose the input.
var errCheckCrashed = errors.New("the node's Check has panicked on it")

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
// Its Valid then stands for Check too, and the node's Apply asks for the results.
func (n *Node) guardCallbacks(cfg *replica.Config) {
	cfg.Valid = n.guardPredicate("Valid", cfg.Valid)
	cfg.ValidValue = n.guardPredicate("ValidValue", cfg.ValidValue)
	cfg.Timeouts = n.guardTimeouts(cfg.Timeouts)
	if n.cfg.Check != nil {
		n.cfg.Check = n.guardCheck(cfg.Valid, n.cfg.Check)
		cfg.Valid = func(tx []byte) bool { return n.cfg.Check(tx) == nil }
	}
	n.keepResults()
}

// guardPredicate makes a crash a refusal. Anyone can choose the input, and it is still
// there after a restart, so stopping would let one transaction end the cluster.
func (n *Node) guardPredicate(name string, valid func([]byte) bool) func([]byte) bool {
	if valid == nil {
		return nil
	}
	crashed := n.survivor(crashIsRefusal)
	return func(data []byte) (ok bool) {
		callback.Guard(name, func() { ok = valid(slices.Clip(data)) }, crashed)
		return ok
	}
}

// guardCheck is guardPredicate for Check, which comes after valid if there is one. Its errors wrap ErrInvalid.
func (n *Node) guardCheck(valid func([]byte) bool, check func([]byte) error) func([]byte) error {
	crashed := n.survivor(crashIsRefusal)
	return func(tx []byte) error {
		if err := verdict(valid, tx); err != nil {
			return err
		}
		reason := errCheckCrashed
		callback.Guard("Check", func() { reason = check(slices.Clip(tx)) }, crashed)
		if reason != nil {
			return fmt.Errorf("%w: %w", replica.ErrInvalid, reason)
		}
		return nil
	}
}

func verdict(valid func([]byte) bool, data []byte) error {
	if valid != nil && !valid(data) {
		return replica.ErrInvalid
	}
	return nil
}

// CheckTx judges a transaction for the node's own callers. Its error wraps ErrInvalid.
func (n *Node) CheckTx(tx []byte) error {
	if n.cfg.Replica.Valid == nil {
		return nil
	}
	defer n.watchdog.admission.start().stop()
	if n.cfg.Check != nil {
		return n.cfg.Check(tx)
	}
	return verdict(n.cfg.Replica.Valid, tx)
}

// CheckValue is CheckTx for a value.
func (n *Node) CheckValue(value []byte) error { return verdict(n.cfg.Replica.ValidValue, value) }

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
