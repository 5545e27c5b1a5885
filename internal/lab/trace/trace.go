// Package trace records a simulated run and draws it as a space-time diagram on
// one self-contained HTML page. The same calls give the same bytes.
package trace

import (
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/message"
)

// MaxEvents bounds a trace. Later events are counted, and the page says how many.
const MaxEvents = 200_000

// Cluster stands in place of a node in a note about the whole run.
const Cluster = -1

// Whole stands in place of an instance's index for a slot as a whole.
const Whole = -1

// Run describes what is being recorded.
type Run struct {
	Title string
	// Command replays the run.
	Command string
	// Behaviors has an entry for each node, empty for a correct one.
	Behaviors []string
}

// Recorder collects events, in any order. Times count from the start of the run.
// Rounds need no events: the page reads them off the votes. A nil Recorder
// records nothing.
type Recorder struct {
	run     Run
	events  []event
	omitted int
}

type eventKind uint8

const (
	inTransit eventKind = iota
	lost
	timer
	delivery
	decision
	result
	note
)

type event struct {
	kind       eventKind
	at, until  time.Duration
	node, peer int
	slot       message.Slot
	index      int
	round      int
	vote       message.Kind
	text       string
}

// NewRecorder returns an empty trace.
func NewRecorder(run Run) *Recorder { return &Recorder{run: run} }

// Message records a message that arrived.
func (r *Recorder) Message(sent, arrived time.Duration, from, to int, m message.Message) {
	if r != nil {
		r.add(messageEvent(inTransit, sent, arrived, from, to, &m))
	}
}

// Lost records a message that never arrived.
func (r *Recorder) Lost(sent time.Duration, from, to int, m message.Message) {
	if r != nil {
		r.add(messageEvent(lost, sent, sent, from, to, &m))
	}
}

// Timer records a timer of an instance, or of a [Whole] slot. The name is a word
// or two, such as "round 4", "fetch" or "grace".
func (r *Recorder) Timer(set, expires time.Duration, node int, slot message.Slot, index int, name string) {
	r.add(event{kind: timer, at: set, until: expires, node: node, slot: slot, index: index, text: name})
}

// Delivery records that a node RB-delivered member index's proposal.
func (r *Recorder) Delivery(at time.Duration, node int, slot message.Slot, index int, d instance.Digest) {
	if r != nil {
		r.add(event{kind: delivery, at: at, until: at, node: node, slot: slot, index: index, text: short(d)})
	}
}

// Decision records the decision of a binary consensus.
func (r *Recorder) Decision(at time.Duration, node int, slot message.Slot, index int, d instance.RoundBit) {
	r.add(event{kind: decision, at: at, until: at, node: node, slot: slot, index: index, round: d.Round, text: "01"[d.Bit : d.Bit+1]})
}

// Result records a slot's outcome at a node: a committed block or a decided value.
func (r *Recorder) Result(at time.Duration, node int, slot message.Slot, text string) {
	r.add(event{kind: result, at: at, until: at, node: node, slot: slot, index: Whole, text: text})
}

// Note records anything else that befell a node or the [Cluster]: a crash, a
// partition, the network turning timely, a violation.
func (r *Recorder) Note(at time.Duration, node int, text string) {
	r.add(event{kind: note, at: at, until: at, node: node, index: Whole, text: text})
}

func (r *Recorder) add(e event) {
	switch {
	case r == nil:
	case len(r.events) < MaxEvents:
		r.events = append(r.events, e)
	default:
		r.omitted++
	}
}

func messageEvent(kind eventKind, sent, arrived time.Duration, from, to int, m *message.Message) event {
	e := event{kind: kind, at: sent, until: arrived, node: from, peer: to, slot: m.Slot, index: Whole, round: m.Round, vote: m.Kind}
	if m.Kind.IsVote() {
		e.index = m.Index
	}
	switch {
	case m.Bits != 0:
		e.text = m.Bits.String()
	case m.Digest != instance.Digest{}:
		e.text = short(m.Digest)
	}
	return e
}

func short(d instance.Digest) string { return "#" + d.String()[:6] }
