package httpapi

import "time"

// limits bounds what clients can make a node hold, and for how long.
type limits struct {
	// connections is the most that are open, if openFiles, the process's limit, allows as many.
	connections int
	openFiles   func() int
	headerBytes int
	// bodyBytes bounds the bodies that are being read or wait for room in the pool, and their
	// receipts. blockBytes bounds the blocks that are being sent. Small ones do not count.
	bodyBytes, smallBody   int64
	blockBytes, smallBlock int64
	// blockLoads bounds the blocks that are being read from the store, whose size is still unknown.
	blockLoads          int64
	blockReads, streams int64
	scrapes             int

	// header and request bound the reading of one, and idle the pause between two.
	header, request, idle time.Duration
	// write is how long a client may leave an answer unread.
	write time.Duration
	// A client that lags by grace loses its connection to a new one, and by lag its share of a budget.
	grace, lag time.Duration
	// quorum and room bound the waits before a refusal.
	quorum, room time.Duration
	// commit is how long a request waits for its receipts.
	commit time.Duration
	// heartbeat is the longest silence on a stream.
	heartbeat time.Duration
	// shutdown is how long open requests may take once the server stops.
	shutdown time.Duration
}

var defaultLimits = limits{
	connections: 2048, openFiles: openFileLimit, headerBytes: 16 << 10,
	bodyBytes: 64 << 20, smallBody: 32 << 10, blockBytes: 64 << 20, smallBlock: 256 << 10,
	blockLoads: 2, blockReads: 16, streams: 32, scrapes: 8,

	header: 10 * time.Second, request: 30 * time.Second, idle: time.Minute, write: 30 * time.Second,
	grace: 50 * time.Millisecond, lag: time.Second,
	quorum: 5 * time.Second, room: 2 * time.Second, commit: 30 * time.Second,
	heartbeat: 2 * time.Second, shutdown: 2 * time.Second,
}

// within shrinks the limits for a process with little memory.
func (l limits) within(memory int64) limits {
	const perConnection, least = 512 << 10, 128 << 20
	memory = max(memory, least)
	l.connections = int(min(int64(l.connections), memory/perConnection))
	l.bodyBytes, l.blockBytes = min(l.bodyBytes, memory/12), min(l.blockBytes, memory/8)
	if l.blockBytes < defaultLimits.blockBytes {
		l.blockLoads = 1
	}
	return l
}

// maxBulkBody leaves room for the largest transaction in base64.
func maxBulkBody(maxTxSize int) int { return max(4<<20, 2*maxTxSize) }

// Limits of a block's preview.
const maxPreviewTxs, previewTxSize = 100, 200
