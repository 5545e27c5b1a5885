package wire

import (
	"io"
	"sync/atomic"
	"time"
)

// conn is a pair of streams, so that votes never queue behind payloads.
type conn struct {
	votes, payloads io.ReadWriter
	// binding is a secret of the two ends of this connection alone.
	binding []byte
	remote  string
	// setUp is how long the connection took to make. On a long path QUIC may not know the round trip yet.
	setUp time.Duration
	close func(cause error)
	// packets returns the round trip and the counts of packets. It is nil if there are none.
	packets func() Stats

	incarnation incarnation // the peer's, once the two have met
	ended       atomic.Pointer[error]
}

// hangUp closes the connection. Only the first cause counts.
func (c *conn) hangUp(cause error) {
	c.ended.CompareAndSwap(nil, &cause)
	c.close(cause)
}

func (c *conn) stats() Stats {
	if c.packets == nil {
		return Stats{}
	}
	return c.packets()
}

// addTo fills in what only the transport knows.
func (c *conn) addTo(total *Stats) {
	now := c.stats()
	total.RTT = now.RTT
	total.PacketsSent += now.PacketsSent
	total.PacketsReceived += now.PacketsReceived
}
