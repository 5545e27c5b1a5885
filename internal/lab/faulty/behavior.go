package faulty

import (
	"errors"
	"fmt"
	"slices"
	"strings"
)

// Behavior names a way to misbehave.
type Behavior string

// Correct is the behaviour of a member that follows the protocol.
const Correct Behavior = ""

// The behaviours that attack agreement. The first four are the paper's Byz1 to Byz4.
const (
	Flip              Behavior = "flip"               // inverts every binary value
	Mute              Behavior = "mute"               // sends nothing
	RandomCoordinator Behavior = "random-coordinator" // flips, and coordinates with random values
	Coalition         Behavior = "coalition"          // acts as one to keep rounds from deciding
	Equivocate        Behavior = "equivocate"         // tells different peers different things
	Withhold          Behavior = "withhold"           // gives its payload to just enough members
	Late              Behavior = "late"               // proposes as late as it is still waited for
	Flood             Behavior = "flood"              // votes in far rounds and slots
	Twins             Behavior = "twins"              // runs two nodes under one identity
)

// The behaviours that attack catch-up, fairness and the links.
const (
	FalseHeight Behavior = "false-height" // claims heights and hashes that it does not have
	WrongBlocks Behavior = "wrong-blocks" // serves damaged blocks and snapshots
	SlowBlocks  Behavior = "slow-blocks"  // serves blocks and snapshots in a trickle
	Greedy      Behavior = "greedy"       // asks for the same blocks without end
	Starving    Behavior = "starving"     // asks to be waited for, and never proposes
	Deaf        Behavior = "deaf"         // never reads its links; only under Wrap
	Reconnect   Behavior = "reconnect"    // leaves and joins in a loop; only under Wrap
)

// The behaviours that attack the log's pace and costs.
const (
	Censoring     Behavior = "censoring"      // ignores one correct member's payloads, and speaks up for nobody
	Splitting     Behavior = "splitting"      // gives each peer another payload, so that none is delivered
	Junk          Behavior = "junk"           // sends large batches that are echoed and never commit
	EmptyBlocks   Behavior = "empty-blocks"   // calls for one height after another
	UnaskedBlocks Behavior = "unasked-blocks" // sends a member that is behind true blocks, out of turn
	Holding       Behavior = "holding"        // keeps its instance open: Late and Coalition at once
	Evicting      Behavior = "evicting"       // commits idempotency keys in bulk; the driver submits them
	Loose         Behavior = "loose"          // finds every transaction valid; the driver sets its Valid
)

// The behaviours that attack snapshots, pruning and reads.
const (
	FalseOffers  Behavior = "false-offers"  // claims its peers' snapshots, and withdraws them; not under Wrap
	FalseGone    Behavior = "false-gone"    // says that it has pruned every block
	Hoarding     Behavior = "hoarding"      // pins a snapshot for ever, and asks for one after every block
	FalseWitness Behavior = "false-witness" // lies about its reach, its clock and its state's hash
	Diverging    Behavior = "diverging"     // has another state than the chain gives; the driver sets its application
)

// The behaviours that attack changes of members.
const (
	Fickle       Behavior = "fickle"        // approves and withdraws without end; the driver does that
	BadApprovals Behavior = "bad-approvals" // the same, with changes that are not possible
	FalseReports Behavior = "false-reports" // lies about how far it has got in single agreements
	FalseEpoch   Behavior = "false-epoch"   // claims later epochs
	Deserting    Behavior = "deserting"     // claims an epoch's last block, and falls silent
	TurningAway  Behavior = "turning-away"  // tells members that they were removed; the driver's links do that
	Impostor     Behavior = "impostor"      // serves a forged chain under a former member's key; the driver forges it
)

// ErrUnknown is the error for a name that is no behaviour.
var ErrUnknown = errors.New("unknown behavior")

// Behaviors lists the behaviours that attack agreement, which users may choose from.
func Behaviors() []Behavior {
	return []Behavior{Flip, Mute, RandomCoordinator, Coalition, Equivocate, Withhold, Late, Flood, Twins}
}

// Names returns [Behaviors] as text for help and error messages.
func Names() string {
	var names []string
	for _, b := range Behaviors() {
		names = append(names, string(b))
	}
	return strings.Join(names, ", ")
}

// Parse returns the one of [Behaviors] that has this name.
func Parse(name string) (Behavior, error) {
	if !slices.Contains(Behaviors(), Behavior(name)) {
		return Correct, fmt.Errorf("%w %q: choose one of %s", ErrUnknown, name, Names())
	}
	return Behavior(name), nil
}

// First returns the behaviours of n members of which the first k, and so the
// first k coordinators, behave as b.
func First(n, k int, b Behavior) []Behavior {
	members := make([]Behavior, n)
	for i := range min(k, n) {
		members[i] = b
	}
	return members
}
