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
	// SlotWindow is how many slots a node keeps in each lane but the log's, even if nobody waits in them.
	SlotWindow = 256
	// MaxFetches is how many blocks a node asks for at once.
	MaxFetches = 256
	// MaxServes is how many of one peer's requests a driver should queue.
	MaxServes = MaxFetches + VouchWindow

	maxBacklog         = 32 << 20 // bytes of events waiting for machines
	maxValuesInFlight  = 16 << 20 // bytes of own values not yet RB-delivered
	recentBlocks       = 1024     // whose anchors are in memory: more than three pipelines
	fetchTarget        = 24 << 20 // bytes of blocks asked for at once
	maxFetchedBytes    = 48 << 20
	maxTransfers       = 8 // largest values under way on a link, asked for or sent again
	maxChecks          = 8 // of one member's batches at once
	maxSpareEvents     = 1 << 14
	lightInstances     = 256 // in all the heights that one node starts
	tinyCluster        = 5   // members, up to which a height costs less than a wait to share it
	largeCluster       = 13  // members, from which on sharing a height is worth waiting for the one before
	maxFaultsPerCommit = 64
	maxApprovals       = 64
	maxHeadersAsked    = 64
	// farBehind is how many blocks an application must lag before the status says so.
	farBehind = 512
)

// Snapshots.
const (
	maxOffers = 64 // in one message; all members must share it
	// A holder owes from minPieces to its share of maxPiecesAsked more.
	minPieces, maxPiecesAsked = 2, 128
	maxUnwrittenPieces        = 16
	// spacingFloor is the closest spacing that t members can ask for.
	spacingFloor = 16 << 20
	// A node with no common snapshot, and fewer than firstTries, takes one once the chain has stood for stillAfter.
	firstTries, stillAfter = 3, time.Second
)

// Clocks and state hashes.
const (
	// clockTolerance is how far two correct members' clocks may be apart.
	clockTolerance = 2 * time.Second
	// clockInterval is the least time between two questions for a clock that has not stepped.
	clockInterval = 30 * time.Second
	// maxClock keeps differences with a peer's claim from overflowing.
	maxClock = 1 << 60
	// keptHashes is how many of the application's are kept of each rank, and sent in a new session.
	keptHashes = 256
)

// Local timing. None of it bears on safety.
const (
	announceDelay = 10 * time.Millisecond // how long a Status waits for a frame to share
	answerSlack   = 50 * time.Millisecond

	// minSpacing keeps a fast network from spending all its time on small heights that
	// only delay each other.
	minSpacing = 15 * time.Millisecond
	// waitPerVote is how long large batches may wait to share a height, for each of its votes.
	waitPerVote = 400 * time.Microsecond
	// packetCost is about the time that a packet on its own takes to send, receive and acknowledge.
	packetCost = 80 * time.Microsecond
	minGrace   = 10 * time.Millisecond
	graceSlack = 250 * time.Millisecond

	// A node complains about a member whose debt is above maxDebt. Each block forgives some.
	maxDebt, debtForgiven = 200, 2
	// costMemory is about how many blocks it is remembered how long a member held heights up.
	costMemory = 1024

	// With a default pipeline, these allow 48 + 40 + 8 empty blocks in any one minute.
	emptyBlockBurst    = 48
	emptyBlockInterval = 1500 * time.Millisecond

	slowestRate = 64 << 10 // bytes a second to one peer
	// linkQueueTime is how long batches may queue on a link before its window shrinks.
	linkQueueTime = 300 * time.Millisecond
	// restPerDelay is how much longer a link rests than it has taken for a batch that came too late.
	restPerDelay = 8
	// Own batches pass for quick if they take so much longer for their bytes.
	bulkPerByte, maxBulkTime = 200 * time.Nanosecond, 100 * time.Millisecond
	// smallPayload takes no longer than a vote.
	smallPayload = 4 << 10
	// firstQuickSize is what a sender takes for quick until it has measured.
	firstQuickSize = 64 << 10

	stuckPatience, maxStuckPatience = 2 * time.Second, time.Hour
	// rejoinInterval is how often a member's word that it has rejoined closes an idle generation.
	rejoinInterval = 10 * time.Minute
	// avoidPerWait is how much longer than it was waited for in vain a holder is not asked first.
	avoidPerWait = 30

	transferPatience = 2 * time.Second
	// transferMemory is how long it is remembered how slowly a holder's answer came.
	transferMemory = time.Minute

	// keeperPatience is how long a node waits for a peer that may keep the blocks that others have
	// dropped: for one block, and for all.
	keeperPatience, maxKeeperPatience = 10 * time.Second, time.Minute
	// cutOffPatience is in place of the first if a jump would cut the application off, and the others may be liars.
	cutOffPatience = 10 * time.Minute

	// departurePatience is how long a removed member waits for the last of the others: for those without a link, and with one.
	departurePatience, maxDeparturePatience = 10 * time.Second, time.Minute

	// descentPatience is how long an invited node waits for t+1 vouchers.
	descentPatience = 5 * time.Second

	stallDelay                      = 100 * time.Millisecond
	fetchPatience, maxFetchPatience = 500 * time.Millisecond, time.Minute
	avoidTime                       = 5 * time.Second
)

// The faults that a replica detects, beside those of the machines.
const (
	OutsideWindow instance.FaultKind = "outside-window"
	WrongBlock    instance.FaultKind = "wrong-block"
	WrongSnapshot instance.FaultKind = "wrong-snapshot"
	BadFrame      instance.FaultKind = "bad-frame"
	NotReading    instance.FaultKind = "not-reading"
)
