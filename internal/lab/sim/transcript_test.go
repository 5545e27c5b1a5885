package sim

import (
	"cmp"
	"flag"
	"fmt"
	"os"
	"path/filepath"
	"slices"
	"strings"
	"testing"
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/lab/faulty"
	"github.com/dbft/dbft/internal/message"
)

var update = flag.Bool("update", false, "write the transcripts under testdata afresh")

// transcript is a [Recorder] that makes a run readable. What a node does at one
// instant for several instances, or says to several peers, takes one line.
type transcript struct {
	entries   []*entry
	index     map[heading]*entry
	decisions []time.Duration
}

type heading struct {
	at   time.Duration
	node int
	text string // with %s for the instances, if it is about any
}

type entry struct {
	heading
	isMessage bool
	peers     map[int]instance.Set // by instance
}

const noInstance = -1

func (t *transcript) add(h heading, index int, peer ...int) {
	e := t.index[h]
	if e == nil {
		if t.index == nil {
			t.index = make(map[heading]*entry)
		}
		e = &entry{h, len(peer) > 0, make(map[int]instance.Set)}
		t.index[h], t.entries = e, append(t.entries, e)
	}
	e.peers[index] = setOf(append(peer, slices.Collect(e.peers[index].All())...)...)
}

func (t *transcript) message(sent time.Duration, from, to int, m message.Message, fate string) {
	text, index := fmt.Sprintf("%v %v", m.Kind, m.Slot), noInstance
	if m.Kind.IsVote() || m.Kind == message.Part {
		text, index = text+"[%s]", m.Index
	}
	if m.Round > 0 {
		text += fmt.Sprintf(" round %d %v", m.Round, m.Bits)
	}
	if m.Kind == message.Init {
		text += fmt.Sprintf(" #%.6s", m.Digest)
	}
	t.add(heading{sent, from, text + fate}, index, to)
}

func (t *transcript) Message(sent, _ time.Duration, from, to int, m message.Message) {
	t.message(sent, from, to, m, "")
}

func (t *transcript) Lost(sent time.Duration, from, to int, m message.Message) {
	t.message(sent, from, to, m, " (lost)")
}

func (t *transcript) Timer(set, expires time.Duration, node int, slot message.Slot, index int, name string) {
	t.add(heading{set, node, fmt.Sprintf("sets a %s timer of %v for %v[%%s]", name, expires-set, slot)}, index)
}

func (t *transcript) Delivery(at time.Duration, node int, slot message.Slot, index int, _ instance.Digest) {
	t.add(heading{at, node, fmt.Sprintf("delivers %v[%%s]", slot)}, index)
}

func (t *transcript) Decision(at time.Duration, node int, slot message.Slot, index int, d instance.RoundBit) {
	t.decisions = append(t.decisions, at)
	t.add(heading{at, node, fmt.Sprintf("decides %d in round %d of %v[%%s]", d.Bit, d.Round, slot)}, index)
}

func (t *transcript) Result(at time.Duration, node int, _ message.Slot, text string) {
	t.Note(at, node, "=> "+text)
}

func (t *transcript) Note(at time.Duration, node int, text string) {
	t.add(heading{at, node, text}, noInstance)
}

func (t *transcript) committedAt(node int, height uint64) time.Duration {
	for _, e := range t.entries {
		if e.node == node && strings.HasPrefix(e.text, fmt.Sprintf("=> block %d ", height)) {
			return e.at
		}
	}
	return -1
}

func (t *transcript) String() string {
	var text strings.Builder
	slices.SortStableFunc(t.entries, func(a, b *entry) int { return cmp.Or(cmp.Compare(a.at, b.at), cmp.Compare(a.node, b.node)) })
	last := time.Duration(-1)
	for _, e := range t.entries {
		if e.at != last {
			fmt.Fprintf(&text, "\n%v\n", e.at)
		}
		last = e.at
		for _, line := range e.lines() {
			fmt.Fprintf(&text, "  %s\n", line)
		}
	}
	return text.String()
}

// lines has a line for each set of peers that the entry went to.
func (e *entry) lines() (lines []string) {
	who := fmt.Sprint(e.node)
	if e.node == wholeCluster {
		who = "*"
	}
	instances := make(map[instance.Set]instance.Set)
	for index, peers := range e.peers {
		set := instances[peers]
		set.Add(max(index, 0))
		instances[peers] = set
	}
	for peers, set := range instances {
		line := who + " " + strings.Replace(e.text, "%s", listed(set), 1)
		if e.isMessage {
			line += " -> " + listed(peers)
		}
		lines = append(lines, line)
	}
	slices.Sort(lines)
	return lines
}

func oneValue(rule Protocol, b faulty.Behavior, values ...string) *Scenario {
	s := calmLog(len(values), 1, b)
	s.Protocol = rule
	for k, value := range values {
		s.Inputs = append(s.Inputs, Input{20 * ms, k, []string{value}})
	}
	return s
}

func TestTranscripts(t *testing.T) {
	for _, c := range []struct {
		name, about string
		scenario    *Scenario
	}{
		{"good-case", "Four correct members agree on one value in four message delays.",
			oneValue(Quorum, faulty.Correct, "red", "blue", "blue", "green")},
		{"withheld-payload", "Node 0 keeps its value from one member, which fetches it from another.",
			oneValue(First, faulty.Withhold, "black", "red", "red", "red")},
		{"counter-example", "Node 3 splits the estimates round after round, until the timers outlast a message.",
			counterExample()},
		{"absent-member", "The others propose 0 for a mute member at once, so a block still takes four delays.",
			calmLog(4, 1, faulty.Mute).feed(20*ms, 21*ms, ms, 1, 2, 3)},
		{"power-failure", "All members lose power in mid-height, and go on from their journals.",
			calmLog(4, 0, "").feed(20*ms, 21*ms, ms, 0, 1, 2, 3).suffer(PowerFailure, 35*ms, 65*ms, 0, 1, 2, 3)},
		{"catch-up", "Node 3 misses a height, which the others retire. It fetches the block that they vouch for.",
			calmLog(4, 0, "").feed(20*ms, 21*ms, ms, 0).suffer(Disconnect, 0, 200*ms, 3)},
	} {
		t.Run(c.name, func(t *testing.T) {
			log := new(transcript)
			if v := Run(t.Context(), c.scenario, log).Violation; v != nil {
				t.Error(v)
			}
			got := fmt.Sprintf("# %s\n# %v\n# Each line starts with the node that acts. Brackets list instances, by proposer.\n%v", c.about, c.scenario, log)
			path := filepath.Join("testdata", c.name+".txt")
			if *update {
				must(t, os.WriteFile(path, []byte(got), 0o644))
			}
			want, err := os.ReadFile(path)
			must(t, err)
			if got != strings.ReplaceAll(string(want), "\r\n", "\n") {
				t.Errorf("the run differs from %s: run go test ./internal/lab/sim -run Transcripts -update, and read the diff", path)
			}
		})
	}
}
