package wire

import (
	"io"
	"sync/atomic"
	"time"
)

const maxPatience = time.Minute

// patience is how long a silent connection lives. It is short, as QUIC backs off its
// retransmissions without end and a new connection heals a link sooner. It grows with
// the number of links, whose heartbeats and handshakes compete for time, and it leaves
// room for three retransmissions in a row.
func patience(members int, roundTrip time.Duration) time.Duration {
	crowding := time.Duration(members*members) * 3 * time.Millisecond
	return min(min(2500*time.Millisecond+crowding, maxPatience/2)+8*roundTrip, maxPatience)
}

// watchdog notices a connection that carries nothing, or only small packets. QUIC never
// lowers its packet size, so when a path's MTU falls it resends in vain for ever, while
// acknowledgements keep it alive. Both streams have heartbeats, so either one that stands
// still gives that away.
//
// It counts beats and not time, so that a pause of this process is not held against the peer.
type watchdog struct {
	packets uint64
	silence int
	streams [2]watchedStream
}

type watchedStream struct {
	io.Reader
	// waited is 0 unless a Read is under way: a handler that is slow is no stall.
	waited atomic.Int64
}

func (w *watchdog) watch(id stream, r io.Reader) io.Reader {
	w.streams[id].Reader = r
	return &w.streams[id]
}

func (s *watchedStream) Read(p []byte) (int, error) {
	s.waited.Store(1)
	defer s.waited.Store(0)
	return s.Reader.Read(p)
}

// check is called at each beat, with the patience in beats. If the sessions before
// have stalled too, then a new one is no cure, and this one gets longer.
func (w *watchdog) check(now Stats, patience, earlierStalls int) error {
	if w.silence++; now.PacketsReceived != w.packets {
		w.packets, w.silence = now.PacketsReceived, 0
	}
	if w.silence >= patience {
		return errSilent
	}
	limit := int64(2*patience) << min(earlierStalls, 2)
	for i := range w.streams {
		waited := &w.streams[i].waited
		if beats := waited.Load(); beats > 0 && waited.CompareAndSwap(beats, beats+1) && beats > limit {
			return errStalled
		}
	}
	return nil
}
