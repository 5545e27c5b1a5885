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
	// begun is false while the peer's handler keeps it from starting the session.
	begun atomic.Bool
	// fullPackets says that some have arrived since the last beat. A stream that stands
	// still is then only waiting for its turn.
	fullPackets atomic.Bool
}

type watchedStream struct {
	io.Reader
	watchdog *watchdog
	ofFrame  int // the bytes read of the current frame
	// waited is 0 unless a Read is under way: a handler that is slow is no stall.
	waited atomic.Int64
}

func (w *watchdog) watch(id stream, r io.Reader) io.Reader {
	s := &w.streams[id]
	s.Reader, s.watchdog = r, w
	return s
}

func (s *watchedStream) Read(p []byte) (int, error) {
	s.waited.Store(1)
	n, err := s.Reader.Read(p)
	s.waited.Store(0)
	s.watchdog.begun.Store(true)
	if s.ofFrame += n; s.ofFrame > largestPacket {
		s.watchdog.fullPackets.Store(true)
	}
	return n, err
}

func (w *watchdog) frameEnds(id stream) { w.streams[id].ofFrame = 0 }

// check is called at each beat. The limits are in beats too.
func (w *watchdog) check(now Stats, maxSilence, maxStall int) error {
	if w.silence++; now.PacketsReceived != w.packets {
		w.packets, w.silence = now.PacketsReceived, 0
	}
	if w.silence >= maxSilence {
		return errSilent
	}
	excused := w.fullPackets.Swap(false) || !w.begun.Load()
	for i := range w.streams {
		waited := &w.streams[i].waited
		switch beats := waited.Load(); {
		case beats == 0:
		case excused:
			waited.CompareAndSwap(beats, 1)
		case waited.CompareAndSwap(beats, beats+1) && beats > int64(maxStall):
			return errStalled
		}
	}
	return nil
}

// stallMemory is how long after a link's last stall they are all forgotten.
const stallMemory = 10 * time.Minute

// stalls counts a link's sessions that have stalled. An MTU falls in a few steps at most. If
// stalls keep coming, they are from loss, and a new session only makes payloads start again.
type stalls struct {
	count int
	last  time.Time
}

func (s *stalls) add() { s.count, s.last = s.recent()+1, time.Now() }

func (s *stalls) recent() int {
	if time.Since(s.last) > stallMemory {
		return 0
	}
	return s.count
}

// allowed returns how many times the patience a stream may stand still: 2, 2, 2, 4, 8, and then 16.
func (s *stalls) allowed() int { return 2 << min(max(s.recent()-2, 0), 3) }
