package bare

import (
	"bytes"
	"slices"
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/reduction"
)

// Member is a correct member: its machines, and what they have put out.
type Member struct {
	Self int

	// The results, by instance. They outlive a crash, which must not change them.
	Delivered map[int][]byte
	Decided   map[int]instance.RoundBit
	Chosen    *instance.Set
	// BinValues is what BV-broadcast delivered since the last crash.
	BinValues map[Round]instance.Bits
	// Sent is the member's journal: all it has sent to everyone.
	Sent []Message

	cluster   *Cluster
	group     instance.Group
	rbs       []*instance.RB
	binaries  []Consensus
	bvs       map[Round]*instance.BV
	reduction *reduction.Reduction
	finished  map[result]bool
}

// Round names a round of an instance.
type Round struct{ Index, Number int }

// result names something that a machine may put out only once.
type result struct {
	what  string
	index int
}

// boot gives the member new machines.
func (m *Member) boot() {
	cfg := m.cluster.cfg
	m.rbs, m.binaries, m.reduction = nil, nil, nil
	m.bvs, m.BinValues, m.finished = map[Round]*instance.BV{}, map[Round]instance.Bits{}, map[result]bool{}
	for k := range cfg.N {
		m.rbs = append(m.rbs, instance.NewRB(m.group, k, 50*time.Millisecond))
		switch {
		case cfg.Rival != nil:
			m.binaries = append(m.binaries, cfg.Rival(m.group))
		case cfg.Safe:
			m.binaries = append(m.binaries, instance.NewSafe(m.group))
		default:
			m.binaries = append(m.binaries, instance.NewPsync(m.group, cfg.Timeouts))
		}
	}
	if cfg.Rule != nil {
		m.reduction = reduction.New(m.group, *cfg.Rule)
	}
}

// BVBroadcast starts round 1 of instance 0's BV-broadcast, and nothing else.
func (m *Member) BVBroadcast(v instance.Bit) {
	m.run(0, func(out *instance.Output) { m.bv(0, 1).Broadcast(v, out) })
}

// ProposeBit starts instance 0's binary consensus.
func (m *Member) ProposeBit(v instance.Bit) {
	m.run(0, func(out *instance.Output) { m.binaries[0].Propose(v, out) })
}

// Broadcast RB-broadcasts value, which under a Rule is the member's proposal.
func (m *Member) Broadcast(value []byte) {
	m.runRB(m.Self, func(rb *instance.RB, out *instance.Output) { rb.Broadcast(value, out) })
}

// Absent tells the reduction which members seem to be away.
func (m *Member) Absent(members ...int) {
	m.reduce(func(out *reduction.Output) { m.reduction.Absent(SetOf(members...), out) })
}

// Values returns the chosen values, by ascending proposer.
func (m *Member) Values() (values []string) {
	if m.Chosen != nil {
		for k := range m.Chosen.All() {
			values = append(values, string(m.Delivered[k]))
		}
	}
	return values
}

func (m *Member) bv(index, round int) *instance.BV {
	key := Round{index, round}
	if m.bvs[key] == nil {
		m.bvs[key] = instance.NewBV(m.group, round)
	}
	return m.bvs[key]
}

type receiver interface {
	Receive(from int, vote instance.Vote, out *instance.Output)
}

type recaller interface {
	Recall(vote instance.Vote, out *instance.Output)
}

// machineFor returns the machine that msg is for, and its timer handler.
func (m *Member) machineFor(msg Message) (receiver, timeout) {
	switch binary := m.binaries[msg.Index]; msg.Kind {
	case instance.Est:
		return m.bv(msg.Index, msg.Round), binary.Timeout
	case instance.Aux, instance.Coord:
		return binary, binary.Timeout
	default:
		return m.rbs[msg.Index], m.rbs[msg.Index].Timeout
	}
}

func (m *Member) receive(msg Message) {
	var out instance.Output
	machine, onTimeout := m.machineFor(msg)
	machine.Receive(msg.From, msg.Vote, &out)
	m.route(msg.Index, &out, onTimeout)
}

// recall hands the journal to new machines, all of it before any other event.
func (m *Member) recall() {
	var routes []func()
	for _, msg := range m.Sent {
		var out instance.Output
		machine, onTimeout := m.machineFor(msg)
		machine.(recaller).Recall(msg.Vote, &out)
		routes = append(routes, func() { m.route(msg.Index, &out, onTimeout) })
	}
	for _, route := range routes {
		route()
	}
}

type timeout func(tag int, out *instance.Output)

// run gives one event to an instance's Binary or to one of its BVs.
func (m *Member) run(index int, event func(*instance.Output)) {
	var out instance.Output
	event(&out)
	m.route(index, &out, m.binaries[index].Timeout)
}

func (m *Member) runRB(index int, event func(*instance.RB, *instance.Output)) {
	var out instance.Output
	event(m.rbs[index], &out)
	m.route(index, &out, m.rbs[index].Timeout)
}

func (m *Member) route(index int, out *instance.Output, onTimeout timeout) {
	binary := m.binaries[index]
	m.cluster.blame(m, out.Faults)
	for _, send := range out.Sends {
		m.cluster.send(m, Message{From: m.Self, To: send.To, Index: index, Vote: send.Vote})
	}
	for _, t := range out.Timers {
		m.cluster.after(m, t.After, func() {
			var out instance.Output
			onTimeout(t.Tag, &out)
			m.route(index, &out, onTimeout)
		})
	}
	if out.Decision != nil {
		m.decide(index, *out.Decision)
	}
	if out.Delivery != nil {
		m.deliver(index, out.Delivery)
	}
	for _, est := range out.Estimates {
		m.run(index, func(out *instance.Output) { m.bv(index, est.Round).Broadcast(est.Bit, out) })
	}
	if round := out.Reached; round != 0 {
		m.run(index, func(out *instance.Output) { binary.Reached(round, out) })
	}
	for _, v := range out.BinValues {
		m.BinValues[Round{index, v.Round}] |= v.Bit.Set()
		m.run(index, func(out *instance.Output) { binary.Deliver(v, out) })
		if v == (instance.RoundBit{Round: 1, Bit: 0}) {
			m.reduce(func(out *reduction.Output) { m.reduction.Opposed(index, out) })
		}
	}
}

func (m *Member) decide(index int, d instance.RoundBit) {
	earlier, ok := m.Decided[index]
	m.finish(result{"decision", index}, ok && earlier.Bit != d.Bit)
	m.Decided[index] = d
	m.reduce(func(out *reduction.Output) { m.reduction.Decided(index, d.Bit, out) })
}

func (m *Member) deliver(index int, d *instance.Delivery) {
	earlier, ok := m.Delivered[index]
	m.finish(result{"delivery", index}, ok && !bytes.Equal(earlier, d.Payload))
	m.Delivered[index] = d.Payload
	m.reduce(func(out *reduction.Output) { m.reduction.Delivered(index, d.Digest, Valid(d.Payload), out) })
}

func (m *Member) finish(r result, changed bool) {
	if m.finished[r] || changed {
		m.cluster.Fatalf("member %d has a second %s in instance %d", m.Self, r.what, r.index)
	}
	m.finished[r] = true
}

func (m *Member) reduce(event func(*reduction.Output)) {
	if m.reduction == nil {
		return
	}
	var out reduction.Output
	event(&out)
	m.cluster.blame(m, out.Faults)
	if out.Chosen != nil {
		m.finish(result{what: "choice"}, m.Chosen != nil && *m.Chosen != *out.Chosen)
		m.Chosen = out.Chosen
	}
	if out.Grace {
		m.cluster.after(m, 10*time.Millisecond, func() { m.reduce(m.reduction.GraceOver) })
	}
	for k := range out.Accept.All() {
		m.run(k, m.binaries[k].(*instance.Binary).Accept)
	}
	for k := range out.Reject.All() {
		m.run(k, func(out *instance.Output) { m.binaries[k].Propose(0, out) })
	}
}

// contradicts reports whether msg differs from a vote that the member may cast only once.
func (m *Member) contradicts(msg Message) bool {
	return msg.Kind != instance.Est && slices.ContainsFunc(m.Sent, func(old Message) bool {
		return old.step() == msg.step() && (old.Bits != msg.Bits || old.Digest != msg.Digest)
	})
}
