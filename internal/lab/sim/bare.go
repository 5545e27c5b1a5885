package sim

import (
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/machine"
	"github.com/dbft/dbft/internal/node/replica"
	"github.com/dbft/dbft/reduction"
)

// Bare has the members run one slot's machines with no replica round them: no windows,
// no retiring, and no catch-up that could hide a machine that hangs.
type Bare struct {
	// Rival, if set, makes the binary consensus. Its members must not be restarted.
	Rival func(instance.Group) machine.Consensus
	// Absent has, under [All], each member's guess of who is away.
	Absent map[int]instance.Set
}

// bareCore stands in for a replica. All that it adds to the machines is reliable channels:
// it stores its votes, and sends them again on each new connection.
type bareCore struct {
	cfg       replica.Config
	bare      *Bare
	slot      message.Slot
	reduction *reduction.Reduction // or nil

	tasks   map[machine.Address]*machine.Task
	inboxes map[*machine.Task][]machine.Event
	due     []*machine.Task // those with an inbox, in a fixed order
	now     time.Duration
	timers  []bareTimer

	values map[int][]byte
	bits   instance.Bits // bin_values, under BV
	votes  []message.Message
	commit replica.Commit
}

type bareTimer struct {
	at   time.Duration
	fire func()
}

const (
	barePatience = 50 * time.Millisecond
	bareGrace    = 10 * time.Millisecond
)

var rules = map[Protocol]reduction.Rule{Quorum: reduction.Quorum, First: reduction.First, All: reduction.All}

func newBareCore(s *Scenario, cfg replica.Config, stored []message.Message) *bareCore {
	c := &bareCore{
		cfg: cfg, bare: s.Bare, slot: s.Protocol.slot(), votes: slices.Clone(stored), values: make(map[int][]byte),
		tasks: make(map[machine.Address]*machine.Task), inboxes: make(map[*machine.Task][]machine.Event),
	}
	for _, m := range stored {
		c.post(machine.AddressOf(&m), machine.Event{Type: machine.Recalled, Vote: m.Vote()})
	}
	if rule, ok := rules[s.Protocol]; ok {
		c.reduction = reduction.New(cfg.Group, rule)
		c.reduce(func(out *reduction.Output) { c.reduction.Absent(s.Bare.Absent[cfg.Group.Self], out) })
	}
	return c
}

func (c *bareCore) post(to machine.Address, e machine.Event) {
	t := c.tasks[to]
	if t == nil {
		t = c.newTask(to)
		c.tasks[to] = t
	}
	if len(c.inboxes[t]) == 0 && t.Events == nil {
		c.due = append(c.due, t)
	}
	c.inboxes[t] = append(c.inboxes[t], e)
}

func (c *bareCore) newTask(a machine.Address) *machine.Task {
	switch g := c.cfg.Group; {
	case a.Role == machine.RB:
		return machine.NewRB(a, g, barePatience, func(d instance.Delivery) machine.Verdict { return machine.Verdict{Valid: isValid(d.Payload)} })
	case a.Role == machine.BV:
		return machine.NewBV(a, g)
	case c.bare.Rival != nil:
		return machine.NewRival(a, c.bare.Rival(g))
	case c.cfg.Safe:
		return machine.NewBinary(a, instance.NewSafe(g))
	default:
		return machine.NewBinary(a, instance.NewPsync(g, c.cfg.Timeouts))
	}
}

func (c *bareCore) Request(q replica.Request) {
	to := machine.Address{Slot: c.slot, Role: machine.RB, Index: c.cfg.Group.Self}
	switch c.slot.Lane {
	case message.LaneBit:
		to = machine.Address{Slot: c.slot, Role: machine.Binary}
	case message.LaneBV:
		to = machine.Address{Slot: c.slot, Role: machine.BV, Round: 1}
	}
	c.post(to, machine.Event{Type: machine.Proposed, Value: instance.RoundBit{Bit: q.Bit}, Vote: instance.Vote{Payload: q.Value}})
}

func (c *bareCore) Receive(from int, msgs []message.Message) {
	for _, m := range msgs {
		if m.Slot == c.slot && m.Kind.IsVote() {
			c.post(machine.AddressOf(&m), machine.Event{Type: machine.Received, Peer: from, Vote: m.Vote()})
		}
	}
}

func (c *bareCore) Up(peer int) {
	c.send(peer, c.votes...)
	for k := range c.cfg.Group.N {
		if rb := (machine.Address{Slot: c.slot, Role: machine.RB, Index: k}); c.tasks[rb] != nil {
			c.post(rb, machine.Event{Type: machine.Reconnected, Peer: peer})
		}
	}
}

func (c *bareCore) Down(int, error) {}

func (c *bareCore) send(peer int, msgs ...message.Message) {
	if c.commit.Sends == nil {
		c.commit.Sends = make([][]message.Message, c.cfg.Group.N)
		for k := range c.cfg.Group.N {
			c.commit.To = append(c.commit.To, k)
		}
	}
	for _, m := range msgs {
		if m.Kind == message.Echo {
			m.Payload = nil // it is only for the disk
		}
		if peer != c.cfg.Group.Self {
			c.commit.Sends[peer] = append(c.commit.Sends[peer], m)
		}
	}
}

func (c *bareCore) Tasks() (run, retired []*machine.Task) {
	run, c.due = c.due, nil
	for _, t := range run {
		t.Events, c.inboxes[t] = c.inboxes[t], nil
	}
	return run, nil
}

func (c *bareCore) Done(t *machine.Task) {
	if t.Events = nil; len(c.inboxes[t]) > 0 {
		c.due = append(c.due, t)
	}
	out, k := &t.Output, t.Index
	for _, send := range out.Sends {
		c.cast(send.To, message.OfVote(c.slot, k, send.Vote))
	}
	for _, timer := range out.Timers {
		c.after(timer.After, func() { c.post(t.Address, machine.Event{Type: machine.Expired, Tag: timer.Tag}) })
	}
	c.commit.Faults = append(c.commit.Faults, out.Faults...)
	t.Route(c.post)
	if c.reduction == nil {
		c.report(t)
		return
	}
	if slices.Contains(out.BinValues, instance.RoundBit{Round: 1, Bit: 0}) {
		c.reduce(func(to *reduction.Output) { c.reduction.Opposed(k, to) })
	}
	if d := out.Delivery; d != nil {
		c.values[k] = d.Payload
		c.reduce(func(to *reduction.Output) { c.reduction.Delivered(k, d.Digest, out.Verdict.Valid, to) })
	}
	if d := out.Decision; d != nil {
		c.reduce(func(to *reduction.Output) { c.reduction.Decided(k, d.Bit, to) })
	}
}

func (c *bareCore) cast(to int, vote message.Message) {
	if to != instance.Everyone {
		c.send(to, vote)
		return
	}
	c.votes = append(c.votes, vote)
	c.commit.Group.Votes = append(c.commit.Group.Votes, vote)
	for peer := range c.cfg.Group.N {
		c.send(peer, vote)
	}
}

// report gives out the result of a machine that runs by itself.
func (c *bareCore) report(t *machine.Task) {
	result := replica.Result{Slot: c.slot}
	switch out := &t.Output; {
	case out.Delivery != nil:
		result.Sender, result.Value = t.Index, out.Delivery.Payload
	case out.Decision != nil:
		result.Bits, result.Round = out.Decision.Bit.Set(), out.Decision.Round
	case c.slot.Lane == message.LaneBV && len(out.BinValues) > 0:
		for _, v := range out.BinValues {
			c.bits |= v.Bit.Set()
		}
		result.Bits = c.bits
	default:
		return
	}
	c.commit.Results = append(c.commit.Results, result)
}

func (c *bareCore) reduce(event func(*reduction.Output)) {
	var out reduction.Output
	event(&out)
	machine.RouteReduction(c.slot, &out, c.post)
	c.commit.Faults = append(c.commit.Faults, out.Faults...)
	if out.Grace {
		c.after(bareGrace, func() { c.reduce(c.reduction.GraceOver) })
	}
	if out.Chosen != nil {
		var chosen []string
		for k := range out.Chosen.All() {
			chosen = append(chosen, fmt.Sprintf("%d:%s", k, c.values[k]))
		}
		c.commit.Results = append(c.commit.Results, replica.Result{Slot: c.slot, Value: []byte(strings.Join(chosen, " "))})
	}
}

func (c *bareCore) after(d time.Duration, fire func()) {
	later := slices.IndexFunc(c.timers, func(t bareTimer) bool { return t.at > c.now+d })
	if later < 0 {
		later = len(c.timers)
	}
	c.timers = slices.Insert(c.timers, later, bareTimer{c.now + d, fire})
}

func (c *bareCore) Tick(now time.Duration) {
	for c.now = now; len(c.timers) > 0 && c.timers[0].at <= now; {
		fire := c.timers[0].fire
		c.timers = c.timers[1:]
		fire()
	}
}

func (c *bareCore) Deadline() (at time.Duration, ok bool) {
	if len(c.timers) == 0 {
		return 0, false
	}
	return c.timers[0].at, true
}

func (c *bareCore) Flush() *replica.Commit {
	flushed := c.commit
	flushed.Write, c.commit = len(flushed.Group.Votes) > 0, replica.Commit{}
	return &flushed
}
