package replica

import (
	"time"

	"github.com/dbft/dbft/instance"
)

// Windows that all members must share: a sender keeps within them, and a receiver
// blames one that does not. The window of heights is twice the pipeline length.
const (
	// RoundWindow is how far past a member's highest AUX in a slot it accepts rounds.
	RoundWindow = 8
	// VouchWindow is how far past its height a member accepts block hashes.
	VouchWindow = 512
)

// Local bounds.
const (
	// SlotWindow is how many slots a node keeps in each lane but the log's.
	SlotWindow = 256
	// MaxFetches is how many blocks a node asks for at once, and how many requests
	// of one peer a driver should queue.
	MaxFetches = 256
	// MaxUnappliedBlocks is how far a replica commits ahead of its application.
	MaxUnappliedBlocks = 512

	maxBacklog         = 32 << 20 // bytes of events waiting for machines
	maxValuesInFlight  = 16 << 20 // bytes of own values not yet RB-delivered
	maxUnappliedBytes  = 32 << 20
	recentBlocks       = 2 * MaxUnappliedBlocks // so that all older ones are in the store
	fetchTarget        = 24 << 20               // bytes of blocks asked for at once
	maxFetchedBytes    = 48 << 20
	maxTransfers       = 8 // largest payloads under way on a link, asked for or sent again
	maxSpareEvents     = 1 << 14
	lightInstances     = 256 // in all the heights that run for less than a full batch
	maxFaultsPerCommit = 64
)

// Local timing. None of it bears on safety.
const (
	announceDelay = 10 * time.Millisecond // how long a Status waits for a frame to share
	initPatience  = 50 * time.Millisecond // see instance.NewRB

	// minSpacing keeps a fast network from spending all its time on small heights that
	// only delay each other.
	minSpacing = 15 * time.Millisecond

	minGrace   = 10 * time.Millisecond
	graceSlack = 250 * time.Millisecond
	// absentAfter is how many blocks in a row without a proposal make a member absent.
	absentAfter = 2

	starvingAfter   = 200 * time.Millisecond
	minExtendedWait = time.Second
	maxExtendedWait = 4 * time.Second
	maxIgnoring     = 32 * time.Second
	// restPerWait is how much longer than it has waited a node will not wait again.
	restPerWait = 2

	transferPatience = 2 * time.Second

	stallDelay    = 100 * time.Millisecond
	fetchPatience = 500 * time.Millisecond
	avoidTime     = 5 * time.Second
)

// The faults that a replica detects, beside those of the machines.
const (
	OutsideWindow instance.FaultKind = "outside-window"
	WrongBlock    instance.FaultKind = "wrong-block"
	BadFrame      instance.FaultKind = "bad-frame"
	NotReading    instance.FaultKind = "not-reading"
)
