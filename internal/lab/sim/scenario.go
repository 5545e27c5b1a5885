// Package sim runs whole clusters in virtual time. It drives the replicas, the
// machines and the disk store that production runs, and plays everything round
// them: clocks, schedulers, links, disks, clients and the adversary. A run is a
// function of its [Scenario], and [Options.Scenario] makes one from a seed.
package sim

import (
	"cmp"
	"fmt"
	"slices"
	"strings"
	"time"

	"github.com/dbft/dbft/instance"
	"github.com/dbft/dbft/internal/lab/faulty"
	"github.com/dbft/dbft/internal/message"
)

// Protocol is what the members agree on.
type Protocol string

// The protocols.
const (
	Binary Protocol = "binary" // one bit
	Quorum Protocol = "quorum" // one value, by reduction.Quorum
	First  Protocol = "first"  // one value, by reduction.First
	Log    Protocol = "log"
	RB     Protocol = "rb"  // a reliable broadcast by each member
	BV     Protocol = "bv"  // one BV-broadcast
	All    Protocol = "all" // many values, by reduction.All; only [Bare]

	// These are for [Options] alone, and stand for the log with more.
	Reads   Protocol = "reads"   // wall clocks and barriers
	App     Protocol = "app"     // those, applications and snapshots
	Members Protocol = "members" // changes of members, beside any of those
)

func (p Protocol) isBinary() bool { return p == Binary || p == BV }

// slot is where a protocol other than the log runs.
func (p Protocol) slot() message.Slot {
	lanes := map[Protocol]message.Lane{
		Binary: message.LaneBit, Quorum: message.LaneQuorum, All: message.LaneQuorum, First: message.LaneFirst, RB: message.LaneRB, BV: message.LaneBV,
	}
	return message.Slot{Lane: lanes[p], Number: 1}
}

// Schedule is how messages are delayed, and how a node orders its machines.
type Schedule string

// The schedules.
const (
	// Lockstep gives every message exactly one delay. Nothing else takes time.
	Lockstep Schedule = "lockstep"
	// Random delays frames at random, and keeps the order that real links keep.
	Random Schedule = "random"
	// Adversarial delays each vote by itself, starves some links until the network
	// is timely, and lets faulty members leave out votes.
	Adversarial Schedule = "adversarial"
)

// Scenario describes one run.
type Scenario struct {
	// Seed decides all that the other fields leave open.
	Seed     uint64
	Protocol Protocol
	Schedule Schedule
	// Members has each member's behaviour, by number. The last ones are those that the Changes add.
	Members []faulty.Behavior
	Changes []Change // one for each epoch but the last
	Attack  Attack   // or none
	Bare    *Bare    // or nil
	// Safe runs the algorithm of the paper's Figure 1 in place of Psync.
	Safe bool

	Pipeline, BatchSize int
	// MaxTx and KeyHorizon are 1,024 by default.
	MaxTx, KeyHorizon int
	// Share is the bytes that a member may have uncommitted, or 0 for the default.
	Share int
	// Snapshots runs each member's application and its shelf of snapshots. StateSize is the
	// bytes that an application writes.
	Snapshots bool
	StateSize int
	// StateHashes has the applications report theirs.
	StateHashes bool
	// Clocks has one for each member, or none.
	Clocks []WallClock
	// Hosts has the members whose resources have limits.
	Hosts map[int]Host

	// From Timely on, a message takes at most Delay, plus Distance to or from a
	// member that is Far.
	Timely, Delay, Distance time.Duration
	Far                     instance.Set

	Inputs []Input
	Loads  []Load
	Series []Series // in the place of Inputs
	// With any Readers, more come whenever a block is new.
	Readers []Reader
	// Until keeps the run going, though its work is done.
	Until   time.Duration
	Outages []Outage // all over by Timely
	Rots    []Rot    // none after Timely
	// Silence, unless 0, is when the faulty members stop sending, so that every correct one is needed.
	Silence time.Duration
	// SpareRounds is how many rounds a binary consensus may take in a timely
	// network, beyond the highest round before: 40 by default.
	SpareRounds int
}

func (s *Scenario) maxTx() int { return cmp.Or(s.MaxTx, 1<<10) }

func (s *Scenario) keyHorizon() int { return cmp.Or(s.KeyHorizon, 1<<10) }

// Host is what a member runs on. Whatever is 0 takes no time.
type Host struct {
	// Uplink is in bytes a second, for all links together.
	Uplink int
	// Valid is the time to judge a transaction, and SlowValid one that starts with "slow".
	Valid, SlowValid time.Duration
	// Sync is the time of a write. A member that has one keeps its data on a disk.
	Sync time.Duration
	// Apply is the time that the application takes for a block.
	Apply time.Duration

	// The rest needs [Scenario.Snapshots].
	App AppKind
	// Write is the time to write a snapshot, and Restore the application's to read one.
	Write, Restore time.Duration
	// Retain is the bytes of blocks to keep, or 0 for all. With NoDir they are in memory.
	Retain int
	NoDir  bool
	// Fragile means that, until the network is timely, the process often dies in the middle of
	// writing, pruning, fetching, restoring or changing the members.
	Fragile bool
}

func (h Host) timeToSend(size int) time.Duration {
	if h.Uplink == 0 {
		return 0
	}
	return time.Duration(size) * time.Second / time.Duration(h.Uplink)
}

func (h Host) timeToJudge(tx string) time.Duration {
	if strings.HasPrefix(tx, "slow") {
		return h.SlowValid
	}
	return h.Valid
}

// Input is what a client gives a member: one proposal, or transactions for the
// log. A client whose member is down waits for it.
//
// A value that starts with "!" is invalid. A transaction that starts with "key" is
// its own idempotency key, and may be given to several members; the others are distinct.
// One that ends in "*4096" is padded to so many bytes.
type Input struct {
	At     time.Duration
	Member int
	Values []string
}

func isValid(value []byte) bool { return len(value) == 0 || value[0] != '!' }

func isKeyed(tx string) bool { return strings.HasPrefix(tx, "key") }

// Outage cuts off or stops some members for a while.
type Outage struct {
	Kind    OutageKind
	At, For time.Duration
	Members instance.Set
}

// OutageKind is a way in which the world fails correct members.
type OutageKind string

// The outages. The first three come between the members and all the others.
const (
	Partition    OutageKind = "partition"         // messages wait, both ways
	OneWay       OutageKind = "one-way partition" // messages from the members wait
	Disconnect   OutageKind = "lost connections"  // what is on the links is lost
	Pause        OutageKind = "pause"             // the process is not scheduled
	Kill         OutageKind = "kill"              // the process dies; the disk keeps its cache
	PowerFailure OutageKind = "power failure"     // the disk loses or tears what was not synced
	DiskLoss     OutageKind = "lost disk"         // the member rejoins with no data, as one of the t
	FullDisk     OutageKind = "full disk"         // a process that cannot write stops until there is room
	ShelfRot     OutageKind = "rotten snapshots"  // the member counts as one of the t
)

func (k OutageKind) needsDisk() bool { return k.stopsProcess() || k == FullDisk || k == ShelfRot }

func (k OutageKind) stopsProcess() bool { return k == Kill || k == PowerFailure || k == DiskLoss }

func (s *Scenario) losesDisk() bool {
	return slices.ContainsFunc(s.Outages, func(o Outage) bool { return o.Kind == DiskLoss || o.Kind == ShelfRot })
}

func (s *Scenario) isCorrect(member int) bool { return s.Members[member] == faulty.Correct }

// Behaviors names each member's behaviour, with "" for a correct one.
func (s *Scenario) Behaviors() []string {
	names := make([]string, len(s.Members))
	for k, b := range s.Members {
		if names[k] = string(b); s.Attack != "" && !s.isCorrect(k) {
			names[k] = string(s.Attack)
		}
	}
	return names
}

// String sums up the scenario in one line.
func (s *Scenario) String() string {
	text := fmt.Sprintf("%s, n=%d, %s schedule", s.Protocol, s.founders(), s.Schedule)
	if s.Protocol == Log {
		text += fmt.Sprintf(", pipeline %d", s.Pipeline)
	}
	for _, roster := range s.rosters()[1:] {
		text += fmt.Sprintf(", then members %v", roster)
	}
	if s.Snapshots {
		text += ", snapshots"
	}
	if len(s.Readers) > 0 {
		text += ", reads"
	}
	for k, name := range s.Behaviors() {
		if name != "" {
			text += fmt.Sprintf(", node %d %s", k, name)
		}
	}
	return text
}
