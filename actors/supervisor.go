package actors

import (
	"fmt"

	"github.com/asynkron/protoactor-go/actor"

	"github.com/dbft/dbft/internal/callback"
	"github.com/dbft/dbft/internal/node/machine"
)

// maxRestarts is how often a machine may fail on the same events before the node gives up.
const maxRestarts = 10

// child is the hub's record of a machine's actor.
type child struct {
	pid              *actor.PID
	running, retired bool
	awaited          bool // it counts in hub.running
	restarts         int
}

// crash is what a machine's actor panics with: protoactor keeps no stack.
type crash struct {
	task *machine.Task
	*callback.Crash
}

// runMachine is the actor of one machine. The machine and the events that it has
// yet to take are in its task, which changes only when a run ends well. So a
// restart contradicts nothing and loses nothing.
func runMachine(ctx actor.Context) {
	t, ok := ctx.Message().(turn)
	if !ok {
		return
	}
	callback.Guard("the machine", t.Run, func(c *callback.Crash) { panic(&crash{t.Task, c}) })
	ctx.Send(ctx.Parent(), t)
}

// dispatch gives each machine that has events its turn, and stops the retired ones.
func (h *hub) dispatch(ctx actor.Context) {
	run, retired := h.replica.Tasks()
	for _, t := range retired {
		h.children[t].retired = true
		h.stopIfRetired(ctx, t)
	}
	for _, t := range run {
		c, callsPredicate := h.children[t], h.node.callsPredicate(t.Address)
		if c == nil {
			if t.Probe = h.node.cfg.probe; callsPredicate {
				t.WrapJudge(h.node.guardJudge)
			}
			c = &child{pid: ctx.Spawn(h.machineProps)}
			h.children[t] = c
		}
		c.running, c.awaited, c.restarts = true, true, 0
		if h.running++; callsPredicate {
			h.checks = append(h.checks, c)
		}
		ctx.Send(c.pid, turn{Task: t})
	}
}

func (h *hub) takeBack(ctx actor.Context, t *machine.Task) {
	h.children[t].running = false
	h.stopWaitingFor(h.children[t])
	h.replica.Done(t)
	h.stopIfRetired(ctx, t)
}

func (h *hub) stopWaitingFor(c *child) {
	if c.awaited {
		c.awaited = false
		h.running--
	}
}

// giveUpOnChecks lets a slow predicate delay one flush, and not each one until it returns.
func (h *hub) giveUpOnChecks() {
	for _, c := range h.checks {
		h.stopWaitingFor(c)
	}
	h.checks = nil
}

// stopIfRetired stops an actor only between turns, so that no failure can cross the stop.
func (h *hub) stopIfRetired(ctx actor.Context, t *machine.Task) {
	if c := h.children[t]; c.retired && !c.running {
		ctx.Stop(c.pid)
		delete(h.children, t)
	}
}

// HandleFailure makes the hub the supervisor strategy of its children.
func (h *hub) HandleFailure(_ *actor.ActorSystem, supervisor actor.Supervisor, pid *actor.PID, _ *actor.RestartStatistics, reason, _ any) {
	failure, ok := reason.(*crash)
	if !ok || h.node.ctx.Err() != nil {
		h.node.fail(fmt.Errorf("actor %v failed: %v", pid, reason))
		return
	}
	c := h.children[failure.task]
	if c.restarts++; c.restarts > maxRestarts {
		h.node.fail(fmt.Errorf("%v keeps failing: %w", failure.task.Address, failure.Crash))
		return
	}
	h.node.cfg.Logger.Warn("restarting a machine", "machine", failure.task.Address, "panic", failure.Reason, "stack", failure.Stack)
	supervisor.RestartChildren(pid)
	h.node.root.Send(pid, turn{Task: failure.task})
}
