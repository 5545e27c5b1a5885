package replica

import (
	"time"
)

// clock is the time as the driver last told it, and when a rule next wants to look at it.
type clock struct {
	now  time.Duration
	wake time.Duration // or 0
}

// due reports whether the time at has come. If not, it asks to be woken then.
func (c *clock) due(at time.Duration) bool {
	if at > c.now && (c.wake == 0 || at < c.wake) {
		c.wake = at
	}
	return at <= c.now
}

// doubled returns d doubled so many times, up to limit.
func doubled(d time.Duration, times int, limit time.Duration) time.Duration {
	for ; times > 0 && d < limit; times-- {
		d *= 2
	}
	return min(d, limit)
}
