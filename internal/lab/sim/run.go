package sim

import (
	"cmp"
	"context"
	"fmt"
	"runtime/debug"
	"slices"
	"strings"
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/lab/faulty"
	"github.com/dbft/dbft/internal/message"
	"github.com/dbft/dbft/internal/node/replica"
)

// A run fails if it goes on for so long after the network is timely and the last
// input is given, or plans so many events.
const (
	patience           = 10 * time.Minute
	defaultSpareRounds = 40
	maxEvents          = 20_000_000
)

// inspectionInterval spaces the looks at deadlines and disks.
const inspectionInterval = 100 * time.Millisecond

// Outcome is what came of a run.
type Outcome struct {
	// Violation is the property that ended the run, or else the first excess, or nil.
	Violation *Violation
	// Excesses are the bounds on costs that were passed. They do not end a run.
	Excesses []*Violation
	// Inputs are the scenario's, and then those of its loads.
	Inputs []Input
	// Latencies has, for each input to a correct member, the time until the last
	// correct member had decided, or had committed all of the input.
	Latencies []time.Duration
	// OwnLatencies has the time until the input's own member had.
	OwnLatencies []time.Duration
	// MessageDelays, under Lockstep, is the highest latency in steady state.
	MessageDelays int
	Counts
	Costs
}

// Counts shows what runs have reached.
type Counts struct {
	Messages       int `json:"messages"`
	Blocks         int `json:"blocks"`
	HighestRound   int `json:"highest_round"`
	FetchedValues  int `json:"fetched_payloads"`
	FetchedBlocks  int `json:"fetched_blocks"`
	Restarts       int `json:"restarts"`
	UnsyncedWrites int `json:"writes_lost_or_torn"`
	Faults         int `json:"faults_reported"`
	Repairs        int `json:"repairs"`
	Snapshots      int `json:"snapshots"`
	Pieces         int `json:"fetched_pieces"`
	Jumps          int `json:"jumps"`
	Restores       int `json:"restores"`
	Skipped        int `json:"skipped_submissions"`
	Barriers       int `json:"barriers"`
	Divergences    int `json:"divergences"`
	Changes        int `json:"changes"`
	Leaks          int `json:"leaked_keys"`
	// Stranded counts the nodes that have needed their operator, since fewer than t+1 correct members that they
	// knew were left. StrandedTogether counts those that knew enough, of which too many were behind as well.
	Stranded         int `json:"stranded"`
	StrandedTogether int `json:"stranded_together"`
}

func (c *Counts) add(other Counts) {
	c.Messages += other.Messages
	c.Blocks += other.Blocks
	c.HighestRound = max(c.HighestRound, other.HighestRound)
	c.FetchedValues += other.FetchedValues
	c.FetchedBlocks += other.FetchedBlocks
	c.Restarts += other.Restarts
	c.UnsyncedWrites += other.UnsyncedWrites
	c.Faults += other.Faults
	c.Repairs += other.Repairs
	c.Snapshots += other.Snapshots
	c.Pieces += other.Pieces
	c.Jumps += other.Jumps
	c.Restores += other.Restores
	c.Skipped += other.Skipped
	c.Barriers += other.Barriers
	c.Divergences += other.Divergences
	c.Changes += other.Changes
	c.Leaks += other.Leaks
	c.Stranded += other.Stranded
	c.StrandedTogether += other.StrandedTogether
}

// Recorder is told what happens in a run. A trace.Recorder is one.
type Recorder interface {
	Message(sent, arrived time.Duration, from, to int, m message.Message)
	Lost(sent time.Duration, from, to int, m message.Message)
	Timer(set, expires time.Duration, node int, slot message.Slot, index int, name string)
	Delivery(at time.Duration, node int, slot message.Slot, index int, d instance.Digest)
	Decision(at time.Duration, node int, slot message.Slot, index int, d instance.RoundBit)
	Result(at time.Duration, node int, slot message.Slot, text string)
	Note(at time.Duration, node int, text string)
}

// world is the state of one run.
type world struct {
	*Scenario
	timeline
	random    random
	recorder  Recorder // or nil
	counts    Counts
	check     *checker
	adversary *faulty.Succession
	attacker  attacker // or nil
	net       *network
	nodes     [][]*node // by member: one, or two twins

	inputs    []Input
	inputsDue int // a load counts as one

	rosters [][]int
	begun   int   // epochs
	leaking []int // the leavers whose keys are yet to leak
	calls   []replica.Request
}

// Run plays a scenario. The recorder may be nil, and changes nothing in the run. If
// the context ends first, the outcome means nothing.
func Run(ctx context.Context, s *Scenario, recorder Recorder) Outcome {
	w := newWorld(s, recorder)
	w.play(ctx)

	outcome := Outcome{Violation: w.check.violation, Excesses: w.check.excesses, Inputs: w.inputs, Counts: w.counts, Costs: w.check.Costs}
	if outcome.Violation == nil && len(outcome.Excesses) > 0 {
		outcome.Violation = outcome.Excesses[0]
	}
	outcome.Blocks, outcome.HighestRound = len(w.check.log.lastCommitted), w.check.highestRound
	if v := outcome.Violation; v != nil {
		summary, _, _ := strings.Cut(v.Detail, "\n")
		w.notef(wholeCluster, "VIOLATION of %s: %s", v.Property, summary)
	}
	for _, in := range w.inputs {
		own, last := w.check.doneAt(in)
		latency := max(last-in.At, 0)
		outcome.OwnLatencies = append(outcome.OwnLatencies, max(own-in.At, 0))
		outcome.Latencies = append(outcome.Latencies, latency)
		if s.Schedule == Lockstep && s.isCorrect(in.Member) && (s.Protocol != Log || in.At > warmUp) {
			outcome.MessageDelays = max(outcome.MessageDelays, int((latency+s.Delay-1)/s.Delay))
		}
	}
	return outcome
}

func newWorld(s *Scenario, recorder Recorder) *world {
	if s.Changes != nil { // leavers turn faulty
		s = new(*s)
		s.Members = slices.Clone(s.Members)
	}
	w := &world{Scenario: s, random: newRandom(s.Seed, runStream), recorder: recorder, rosters: s.rosters()}
	w.check = newChecker(s, &w.now)
	return w
}

func (w *world) play(ctx context.Context) {
	defer func() {
		if reason := recover(); reason != nil {
			w.check.fail(NoFailure, "panic: %v\n%s", reason, debug.Stack())
		}
	}()
	var inspected, busy time.Duration
	deadline := w.setUp() + patience
	for w.check.violation == nil && ctx.Err() == nil && w.step() {
		if w.now >= inspected+inspectionInterval {
			inspected = w.now
			w.inspect()
		}
		if !w.isDone() {
			busy = w.now
		}
		if w.isDone() && w.now >= busy+w.check.tidyingTime() && w.isRestless() || w.now > deadline || w.planned > maxEvents {
			break
		}
	}
	w.inspect()
	w.check.checkTraffic()
	if w.Snapshots && w.Changes == nil && w.isDone() {
		w.eachCorrect(func(n *node) { w.check.keptInTheEnd(n.member, n.folderSize()-n.journalSize()) })
	}
	switch {
	case !w.isDone():
		w.check.fail(Termination, "%s%s", w.check.missing(), w.describeNodes())
	case w.isRestless():
	case len(w.events) > 0:
		w.check.fail(Rest, "the cluster goes on with nothing to do%s", w.describeNodes())
	case w.Bare == nil:
		w.eachCorrect(func(n *node) { w.check.atRest(n.member, n.replica.Status()) })
		for _, nodes := range w.nodes {
			nodes[0].checkDiverged()
		}
	}
}

func (w *world) inspect() {
	w.check.checkDeadlines()
	w.eachCorrect(func(n *node) {
		w.check.stored(n.member, n.folderSize())
	})
}

func (n *node) folderSize() int {
	if n.disk == nil {
		return 0
	}
	return int(n.disk.Used())
}

// journalSize is bounded by the votes that are open, whatever the node keeps.
func (n *node) journalSize() (size int) {
	if n.disk == nil {
		return 0
	}
	files, _ := n.disk.List("data") // it never fails
	for name, bytes := range files {
		if strings.HasPrefix(name, "journal") {
			size += int(bytes)
		}
	}
	return size
}

// setUp plans the scenario, and returns the time of its last event.
func (w *world) setUp() (last time.Duration) {
	w.adversary = faulty.NewSuccession(faulty.Config{Members: w.Members, Seed: w.Seed, Delay: w.Delay, MaxTx: w.maxTx(), BadChanges: badChanges}, w.rosters)
	w.net = newNetwork(w)
	w.attacker = newAttacker(w)
	for k, behavior := range w.Members {
		w.nodes = append(w.nodes, []*node{newNode(w, k, 0)})
		if behavior == faulty.Twins {
			w.nodes[k] = append(w.nodes[k], newNode(w, k, 1))
		}
		if w.Protocol == Log && (behavior == faulty.Junk || behavior == faulty.EmptyBlocks) {
			w.at(linksUp*w.Delay, func() { w.net.pester(k) })
		}
	}
	for _, n := range slices.Concat(w.nodes[:w.founders()]...) {
		n.start()
	}
	for _, m := range w.Outages {
		w.at(m.At, func() { w.startOutage(m) })
	}
	w.inputs, w.inputsDue = slices.Clone(w.Inputs), w.inputsDue+len(w.Inputs)+len(w.Loads)
	for _, in := range w.Inputs {
		last = max(last, in.At)
		w.at(in.At, func() {
			w.inputsDue--
			w.give(in)
		})
	}
	for _, l := range w.Loads {
		last = max(last, l.Until)
		w.at(l.From, func() { w.offer(l) })
	}
	w.planSeries()
	if w.Changes != nil {
		w.after(roundInterval, w.makeRounds)
	}
	last = max(last, w.planReads())
	w.at(w.Until, func() {})
	if w.Timely > 0 {
		w.at(w.Timely, func() { w.notef(wholeCluster, "the network is timely from here on") })
	}
	return max(last, w.Timely, w.Until)
}

func (w *world) give(in Input) {
	for _, n := range w.nodes[in.Member] {
		n.waiting = append(n.waiting, in)
		n.takeInputs()
	}
}

func (w *world) isDone() bool {
	return w.inputsDue == 0 && w.now >= max(w.Timely, w.Until) && w.check.isSatisfied()
}

// isRestless reports whether the cluster may go on for ever: the safe algorithm
// never stops, and a faulty member can ask for one height after another.
func (w *world) isRestless() bool {
	calm := []faulty.Behavior{faulty.FalseOffers, faulty.FalseGone, faulty.FalseWitness, faulty.Diverging}
	speaks := func(b faulty.Behavior) bool {
		return b != faulty.Correct && b != faulty.Mute && (!slices.Contains(calm, b) || w.Silence != 0 || w.Changes != nil || w.net.conditions.omitOneIn != 0)
	}
	return w.Safe || slices.Contains(w.Members, faulty.Flood) || w.Protocol == Log && slices.ContainsFunc(w.Members, speaks)
}

func (w *world) eachCorrect(visit func(*node)) {
	for k, nodes := range w.nodes {
		if w.isCorrect(k) && nodes[0].core != nil {
			visit(nodes[0])
		}
	}
}

func (w *world) describeNodes() (text string) {
	if w.Protocol != Log {
		return ""
	}
	w.eachCorrect(func(n *node) {
		st := n.replica.Status()
		text += fmt.Sprintf("\nnode %d: epoch %d, height %d, %d open, %d transactions in the pool, %d members linked",
			n.member, st.Epoch.Number, st.Height, len(st.Open), st.PoolTxs, st.Linked)
	})
	if w.Snapshots {
		text += w.check.describeHoldings()
	}
	return text
}

// wholeCluster stands in a note for the node that it is about.
const wholeCluster = -1

func (w *world) notef(node int, format string, args ...any) {
	if w.recorder != nil {
		w.recorder.Note(w.now, node, fmt.Sprintf(format, args...))
	}
}

func (s *Scenario) spareRounds() int { return cmp.Or(s.SpareRounds, defaultSpareRounds) }
