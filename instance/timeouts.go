package instance

import "time"

// Timeouts gives the length of a round's two timers. Psync terminates if they
// eventually exceed about seven message delays.
type Timeouts func(round int) time.Duration

const (
	// freeRounds covers every outcome of a disagreement in round 1 alone.
	freeRounds  = 3
	timeoutUnit = 5 * time.Millisecond
	// maxTimeoutSteps keeps the square from overflowing, at about 14 hours.
	maxTimeoutSteps = 3200
)

// DefaultTimeouts is zero for three rounds and then grows with the square of the
// round. That outgrows any delay soon, yet unlike doubling it leaves no long
// timer behind after a bad spell or a run of faulty coordinators.
func DefaultTimeouts(round int) time.Duration {
	steps := time.Duration(min(max(round-freeRounds, 0), maxTimeoutSteps))
	return steps * steps * timeoutUnit
}
